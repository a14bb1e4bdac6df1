"""The edge scheme as a mixed system in UFL: the LDG method for the stored density P."""

from collections.abc import Mapping, Sequence

import ufl
from ufl import dot, inner

from ...formulas.symbolic import Expr, diagonal
from ...physics.equations.fluxes import NumericalFluxes
from ...physics.walls.forms import Wall
from .equations import EdgeEquations
from .wall_conditions import EdgeWallConditions


def three_equations(
    limited: Expr,
    unknowns: Sequence[Expr],
    tests: Sequence[Expr],
    edge: EdgeEquations,
    fluxes: NumericalFluxes,
    walls: Mapping[ufl.Measure, Wall],
    *,
    tau: Expr,
    pull: Expr,
) -> ufl.Form:
    """Return the sum of σ = −∇P, q = Aσ and the balance of mass, for the `unknowns` P, σ and q.

    q includes any drift. The reactions see the `limited` P. By species, `tau` multiplies the loss,
    and `pull` is the factor of the Dirichlet penalty. The history, the fading and the penalty on
    interior faces are left out. `fluxes.b_h(P, ψ)` is the LDG form of −∫∇P : ψ.
    """
    P, sigma, q = unknowns
    lam, psi, theta = tests
    dx, n = fluxes.dx, fluxes.n
    conditions = EdgeWallConditions(edge)

    gradient = inner(sigma, psi) * dx - fluxes.b_h(P, psi)
    flux = inner(q - edge.flux(P, sigma), theta) * dx
    stored = edge.equations.fields.storing(edge.equations.weight * P)
    tau_lam = ufl.elem_mult(tau, lam)
    balance = (dot(stored, lam) - dot(edge.reaction(limited), tau_lam)) * dx
    balance += fluxes.b_h(tau_lam, q)
    for ds, wall in walls.items():
        balance -= dot(conditions.inflow(wall, P, pull), tau_lam) * ds
        if wall.values:
            gradient -= dot(conditions.excess(wall, P, pull), fluxes.physical(psi) * n) * ds
            has_value = diagonal(wall.fixed.astype(float))
            balance += dot(has_value * fluxes.physical(q) * n, tau_lam) * ds
    return gradient + flux + balance
