"""The four equations of the method, for one implicit step. The symbols are the paper's."""

from collections.abc import Mapping, Sequence

import ufl
from ufl import dot, inner

from ...formulas.symbolic import Expr, diagonal
from ...physics.equations.equations import Pointwise
from ...physics.equations.fluxes import NumericalFluxes
from ...physics.walls.forms import Wall


def chain_rule(terms: Pointwise, zeta: Expr, sigma: Expr) -> Expr:
    """Aᵀζ − Aᵀs''σ, which the second equation makes vanish."""
    return terms.A.T * zeta - terms.At_hessian * sigma


def flux(terms: Pointwise, sigma: Expr) -> Expr:
    """Aσ, which the third equation projects onto q."""
    return terms.A * sigma


def four_equations(
    fields: Sequence[Expr],
    tests: Sequence[Expr],
    terms: Pointwise,
    fluxes: NumericalFluxes,
    walls: Mapping[ufl.Measure, Wall],
    *,
    tau: Expr,
    eta: Expr,
    strength: Expr,
    pull: Expr,
) -> ufl.Form:
    """All that depends on the unknowns. `tau` has an entry for each species.

    The old moments, the source, ε c_h, the flow and the membranes are added later.
    """
    w, zeta, sigma, q = fields
    lam, psi, phi, theta = tests
    dx, n, physical = fluxes.dx, fluxes.n, fluxes.physical
    tau_lam = ufl.elem_mult(tau, lam)

    first = inner(zeta, psi) * dx - fluxes.b_h(terms.w, psi)
    second = -inner(chain_rule(terms, zeta, sigma), phi) * dx
    third = inner(q - flux(terms, sigma), theta) * dx
    fourth = (
        (dot(terms.stored, lam) - dot(terms.f, tau_lam)) * dx
        + fluxes.b_h(tau_lam, q)
        + fluxes.s_h(terms.w, ufl.elem_mult(eta, tau_lam), strength)
    )
    for ds, wall in walls.items():
        fourth -= dot(wall.inflow(w, pull), tau_lam) * ds
        if wall.values:
            first -= dot(wall.excess(w), physical(psi) * n) * ds
            fourth += dot(diagonal(wall.fixed.astype(float)) * physical(q) * n, tau_lam) * ds
    return first + second + third + fourth
