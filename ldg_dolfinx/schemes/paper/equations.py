"""The paper's four equations, from its section "Semi-discretization in space", in its symbols.

They hold on each cell K for all test functions ψ, φ, θ and λ, with A, s'' and f taken at u(w).
The equation is ∂ₜρ − div(A∇ρ) = f. For the entropy density s, the unknown is w = s'(ρ), and u is
the inverse of s'. ŵ and q̂ are the numerical fluxes on the faces, and n is the outer normal.
"""

from collections.abc import Mapping, Sequence

import ufl
from ufl import dot, inner

from ...formulas.symbolic import Expr, diagonal
from ...physics.equations.equations import Pointwise
from ...physics.equations.fluxes import NumericalFluxes
from ...physics.walls.forms import Wall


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
    """The sum of the four residuals for one implicit stage, as far as they have the unknowns.

    The old moments, the source, the regularisation ε c_h, the flow and the membranes come later.

    fields, tests: w, ζ, σ and q, and the test functions λ, ψ, φ and θ.
    terms: u, f, A and Aᵀs'' at that w.
    fluxes: it has ŵ and q̂, within its forms b_h for the gradient and s_h for the penalty η_F ⟦w⟧.
        Its `physical` applies the medium's anisotropy, if there is one.
    walls: each piece of the boundary, under the measure of its facets.
    tau: the stage's length, by species.
    eta, strength: η_F h is the product of `eta`, by species, and `strength`, by cell.
    pull: the factor of the Dirichlet penalty, by species.
    """
    w, zeta, sigma, q = fields
    lam, psi, phi, theta = tests
    dx, n, physical = fluxes.dx, fluxes.n, fluxes.physical
    tau_lam = ufl.elem_mult(tau, lam)

    # 1. The gradient, ζ = −∇w:     ∫_K ζ : ψ = −∫_∂K ŵ · ψn + ∫_K w · div ψ
    first = inner(zeta, psi) * dx - fluxes.b_h(terms.w, psi)
    # 2. The chain rule, σ = −∇ρ:   ∫_K Aᵀs''σ : φ = ∫_K Aᵀζ : φ
    second = -inner(chain_rule(terms, zeta, sigma), phi) * dx
    # 3. The flux:                  ∫_K q : θ = ∫_K Aσ : θ
    third = inner(q - flux(terms, sigma), theta) * dx
    # 4. The balance, times τ:      ∫_K ∂ₜu(w) · λ + ∫_∂K q̂n · λ − ∫_K q : ∇λ = ∫_K f · λ
    fourth = (
        (dot(terms.stored, lam) - dot(terms.f, tau_lam)) * dx
        + fluxes.b_h(tau_lam, q)
        + fluxes.s_h(terms.w, ufl.elem_mult(eta, tau_lam), strength)
    )

    # The paper's boundary is closed, with ŵ = w and q̂ = 0. Walls change both. For the `fixed`
    # species, which have Dirichlet values, `excess` is w − ŵ, and q̂n is qn less the `inflow`.
    for ds, wall in walls.items():
        fourth -= dot(wall.inflow(w, pull), tau_lam) * ds
        if wall.values:
            first -= dot(wall.excess(w), physical(psi) * n) * ds
            fourth += dot(diagonal(wall.fixed.astype(float)) * physical(q) * n, tau_lam) * ds
    return first + second + third + fourth


def chain_rule(terms: Pointwise, zeta: Expr, sigma: Expr) -> Expr:
    """Aᵀζ − Aᵀs''σ, which the second equation makes vanish."""
    return terms.A.T * zeta - terms.At_hessian * sigma


def flux(terms: Pointwise, sigma: Expr) -> Expr:
    """Aσ, which the third equation projects onto q."""
    return terms.A * sigma
