"""Noticing a given current that the medium can no longer carry."""

import numpy as np
import ufl

from ...base import notices
from ...base.errors import SolveError
from ...base.parallel import collective
from ...base.thresholds import NEGLIGIBLE
from ...formulas.symbolic import Expr
from ..discretization import Discretization
from ..equations.equations import ZERO, Equations
from ..interfaces.state import State
from ..walls.forms import Wall


class Exhaustion:
    """Past Sand's time, only a layer of space charge can feed the wall. If the wall's cell does not
    resolve it, the run would go on with a field that is noise."""

    def __init__(self, own: Discretization) -> None:
        self._own = own
        equations, self._walls = own.equations, []
        charged = set(equations.fields.drifts[:, 0].tolist())
        for wall in own.walls if not equations.manufactured else ():
            for i in sorted(charged.intersection(wall.fluxes, np.flatnonzero(equations.bounded))):
                points = own.basis.facet_points(wall.facets)
                kernel = equations.kernel(_on_wall, (equations.size,), of=[wall, int(i)])
                self._walls.append((i, wall, kernel, points, points.tabulate(own.basis.element)[0]))

    def check(self, state: State, *, solves_for_density: bool) -> None:
        """Raise if a wall draws on a species that is gone there, in the scheme's own unknown."""
        own = self._own
        for i, wall, kernel, points, table in self._walls if state.time else ():
            rho, flux = kernel(points, state.W[points.cells] @ table, at=state.instant)
            stored = np.vecmat(own.stored(state.U)[points.cells, i], table)
            means = (own.basis.integrals(state.U)[:, i] / own.volumes)[points.cells, None]
            gone = (stored if solves_for_density else rho) < NEGLIGIBLE * means
            with collective(own.basis.comm):
                for facet, point in np.argwhere(gone & (flux < 0))[:1]:
                    raise SolveError(
                        f"At t = {state.time:.6g} '{own.equations.names[i]}' is used up near "
                        f"{notices.place(points.x[facet, :, point])}, and the medium can no longer "
                        f"carry the current that boundary {wall.entries[i] + 1} draws: it is "
                        "above the limiting one. Lower it, or let it depend on the density. To "
                        "follow the space charge further, grade the mesh down to the Debye length."
                    )


def _on_wall(equations: Equations, wall: Wall, i: int, w: Expr) -> list[Expr]:
    """The density, and the flux that is left when it is gone."""
    rho = equations.parts_of(w)[: equations.size]
    return [rho[i], wall.flux(ufl.as_vector([*rho[:i], ZERO, *rho[i + 1 :]]))[i]]
