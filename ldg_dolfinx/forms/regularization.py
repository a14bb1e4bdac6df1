"""The parts of the H²-type form c_h that the H¹-type form lacks, for scalar functions."""

import ufl
from ufl import avg, div, dot, grad, inner, jump

from ..symbolic import Expr
from .fluxes import Fluxes


def hessian(w: Expr, theta: Expr, fluxes: Fluxes) -> ufl.Form:
    """∫ (D²w − R(w) + B(w)) : Θ: the LDG Hessian with its two liftings."""
    n = fluxes.n
    lifted_slope = sum(dot(avg(theta) * n(K), grad(w)(K)) for K in "+-")
    lifted_value = dot(avg(div(theta)), jump(w, n))
    return inner(grad(grad(w)), theta) * fluxes.dx + (lifted_value - lifted_slope) * fluxes.dS


def hessian_penalty(w: Expr, v: Expr, fluxes: Fluxes) -> ufl.Form:
    h = fluxes.h_F()
    return (dot(jump(grad(w)), jump(grad(v))) / h + jump(w) * jump(v) / h**3) * fluxes.dS
