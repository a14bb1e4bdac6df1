"""Noticing a given current that the medium can no longer carry."""

from typing import NamedTuple

import numpy as np
import ufl

from ...base import notices
from ...base.errors import SolveError
from ...base.parallel import collective
from ...formulas.compiling.kernel import Kernel
from ...formulas.symbolic import Expr
from ...mesh.spaces.points import Points
from ..discretization import Discretization
from ..equations.equations import ZERO, Equations
from ..interfaces.state import State
from ..walls.forms import Wall

_USED_UP = 1e-3
"""A species is used up on a wall where it has less than this share of its mean in the cell."""


class _WatchedFlux(NamedTuple):
    """The given flux of a charged species through a wall.

    kernel: that of `_density_and_flux`.
    points, table: the wall's quadrature points, and the basis there as (facet, function, point).
    """

    species: int
    wall: Wall
    kernel: Kernel
    points: Points
    table: np.ndarray


class Exhaustion:
    """Ends a run in which a wall draws more of a charged species than the medium can bring.

    Past Sand's time, only a layer of space charge can feed the wall. If the wall's cell does not
    resolve it, the run would go on with a field that is noise.
    """

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        self._discretization = discretization
        self._watched: list[_WatchedFlux] = []
        if equations.manufactured:
            return
        charged = set(np.flatnonzero(equations.fields.couplings.any(axis=1)).tolist())
        for wall in discretization.walls:
            for i in sorted(wall.fluxes):
                if i in charged and equations.bounded[i]:
                    points = basis.facet_points(wall.facets)
                    kernel = equations.kernel(_density_and_flux, (equations.size,), of=[wall, i])
                    table = points.tabulate(basis.element)[0]
                    self._watched.append(_WatchedFlux(i, wall, kernel, points, table))

    def check(self, state: State, *, solves_for_density: bool) -> None:
        """Raise if a wall draws on a species that is gone there, in the scheme's own unknown.

        The state must be later than t = 0. All ranks call it together.
        """
        discretization, basis = self._discretization, self._discretization.basis
        for i, wall, kernel, points, table in self._watched:
            rho, flux = kernel(points, state.W[points.cells] @ table, at=state.instant)
            if solves_for_density:
                rho = np.vecmat(discretization.stored(state.U)[points.cells, i], table)
            means = (basis.integrals(state.U)[:, i] / discretization.volumes)[points.cells, None]
            overdrawn = np.argwhere((rho < _USED_UP * means) & (flux < 0))
            with collective(basis.comm):
                if len(overdrawn):
                    facet, point = overdrawn[0]
                    name = discretization.equations.names[i]
                    raise SolveError(
                        f"At t = {state.time:.6g} '{name}' is used up near "
                        f"{notices.place(points.x[facet, :, point])}, and the medium can no longer "
                        f"carry the current that boundary {wall.entries[i] + 1} draws: it is "
                        "above the limiting one. Lower it, or let it depend on the density. To "
                        "follow the space charge further, grade the mesh down to the Debye length."
                    )


def _density_and_flux(equations: Equations, wall: Wall, i: int, w: Expr) -> list[Expr]:
    """Build the kernel of species i's density, and of the inflow that is left when it is gone."""
    rho = equations.parts_of(w)[: equations.size]
    without_species = ufl.as_vector([*rho[:i], ZERO, *rho[i + 1 :]])
    return [rho[i], wall.flux(without_species)[i]]
