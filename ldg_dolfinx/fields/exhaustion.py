"""Noticing a given current that the medium can no longer carry."""

import numpy as np
import ufl

from .. import notices
from ..constants import NEGLIGIBLE
from ..discrete.discretization import Discretization
from ..errors import SolveError
from ..forms.physics import ZERO, Physics
from ..forms.walls import Wall
from ..parallel import collective
from ..stepping.state import State
from ..symbolic import Expr


class Exhaustion:
    """Past Sand's time, only a layer of space charge can feed the wall. If the wall's cell does not
    resolve it, the run would go on with a field that is noise."""

    def __init__(self, own: Discretization) -> None:
        self._own = own
        physics, self._walls = own.physics, []
        charged = set(physics.fields.drifts[:, 0].tolist())
        for wall in own.walls if not physics.manufactured else ():
            for i in sorted(charged.intersection(wall.fluxes, np.flatnonzero(physics.bounded))):
                points = own.basis.facet_points(wall.facets)
                kernel = physics.kernel(_on_wall, (physics.size,), of=[wall, int(i)])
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
                        f"At t = {state.time:.6g} '{own.physics.names[i]}' is used up near "
                        f"{notices.place(points.x[facet, :, point])}, and the medium can no longer "
                        f"carry the current that boundary {wall.entries[i] + 1} draws: it is "
                        "above the limiting one. Lower it, or let it depend on the density. To "
                        "follow the space charge further, grade the mesh down to the Debye length."
                    )


def _on_wall(physics: Physics, wall: Wall, i: int, w: Expr) -> list[Expr]:
    """The density, and the flux that is left when it is gone."""
    rho = physics.parts_of(w)[: physics.size]
    return [rho[i], wall.flux(ufl.as_vector([*rho[:i], ZERO, *rho[i + 1 :]]))[i]]
