"""The terms of the regularisation c_h that have second derivatives, for scalar functions."""

import ufl
from ufl import avg, div, dot, grad, inner, jump

from ...formulas.symbolic import Expr
from .fluxes import NumericalFluxes


def hessian(w: Expr, theta: Expr, fluxes: NumericalFluxes) -> ufl.Form:
    """Return ∫ (D²w − R(w) + B(w)) : Θ, the LDG Hessian of w tested with a matrix Θ.

    The liftings R and B are the polynomials that represent the jumps of ∇w and of w.
    """
    n = fluxes.n
    lifted_slope = sum(dot(avg(theta) * n(K), grad(w)(K)) for K in "+-")
    lifted_value = dot(avg(div(theta)), jump(w, n))
    return inner(grad(grad(w)), theta) * fluxes.dx + (lifted_value - lifted_slope) * fluxes.dS


def second_order(
    w: Expr, v: Expr, fluxes: NumericalFluxes, length: Expr, *, broken: bool
) -> ufl.Form:
    """Return the H² type's products of the jumps of w and v and of their gradients, times length².

    With `broken`, it adds the product of their Hessians within the cells.
    """
    h = fluxes.h_F()
    jumps = dot(jump(grad(w)), jump(grad(v))) / h + jump(w) * jump(v) / h**3
    form = ufl.min_value(length("+"), length("-")) ** 2 * jumps * fluxes.dS
    if broken:
        form += length**2 * inner(grad(grad(w)), grad(grad(v))) * fluxes.dx
    return form
