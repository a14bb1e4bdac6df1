"""The edge scheme's boundary terms at one point, in UFL."""

import ufl

from ...formulas.symbolic import Expr
from ...physics.walls.forms import Wall
from .equations import EdgeEquations


class EdgeWallConditions:
    """The `Conditions` on a wall, as functions of P, which unlike u(w) can vanish there.

    Each gives a vector by species. `pull` is the factor of the Dirichlet penalty, by species.
    """

    def __init__(self, edge: EdgeEquations) -> None:
        self._edge = edge
        self.signature = edge.signature

    def excess(self, wall: Wall, P: Expr, pull: Expr) -> Expr:
        """Return P − P̂ for the species that have a wall value P̂, and 0 for the others.

        A species without diffusion has no `pull`, and takes no wall value.
        """
        gaps = {
            i: ufl.conditional(ufl.gt(pull[i], 0), P[i] - value, 0)
            for i, value in wall.values.items()
        }
        return ufl.as_vector([gaps.get(i, 0) for i in range(len(P))])

    def supply(self, wall: Wall, P: Expr, pull: Expr) -> Expr:
        """Return the given inward flux.

        One that falls as its own species rises is extended linearly beyond the edge, where it then
        restores P.
        """
        edge = self._edge
        rho = ufl.variable(ufl.as_vector(edge.without_traces(edge.admissible(P))))
        supply = wall.supply(rho)
        tangent = ufl.diff(supply, rho)
        extended: list[Expr] = [0] * len(P)
        for i in range(len(P)):
            if i not in wall.values:
                extended[i] = supply[i] + ufl.min_value(tangent[i, i], 0) * (P[i] - rho[i])
        return ufl.as_vector(extended)

    def inflow(self, wall: Wall, P: Expr, pull: Expr) -> Expr:
        """Return −q̂·n, less the term −q·n of species with a Dirichlet value.

        It is the given flux, plus what a flow brings in, less the penalty on P − P̂.
        """
        edge = self._edge
        inflow = self.supply(wall, P, pull) + wall.carried(P, edge.admitted)
        if not wall.values:
            return inflow
        excess = self.excess(wall, P, pull)
        on_wall = P - excess
        mean_A = edge.half_of_mean_A(P, on_wall) + edge.half_of_mean_A(on_wall, P)
        flux = mean_A * excess
        penalty = [pull[i] * flux[i] if i in wall.values else 0 for i in range(len(P))]
        return inflow - ufl.as_vector(penalty)
