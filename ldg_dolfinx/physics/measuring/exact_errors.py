"""Errors against the exact solution."""

import numpy as np
import ufl

from ...base.parallel import total
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...formulas.tracing import Formula
from ...mesh.spaces import reference
from ..discretization import Discretization
from ..equations.equations import Equations

_EXTRA_DEGREE = 4
"""The errors are integrated with a quadrature whose degree is so much above the scheme's."""


def errors(
    discretization: Discretization,
    instant: Instant,
    W: np.ndarray,
    Sigma: np.ndarray,
    *,
    weighted: bool = False,
) -> np.ndarray:
    """Return ‖ρ − u(w)‖ and ‖∇ρ + σ‖ in L² of the body, as (2, species).

    W and Sigma have the coefficients of w and σ in the owned cells. All ranks call it together.
    The squares carry the weight of a symmetry, or if they are `weighted` the medium's whole weight.
    """
    equations, basis = discretization.equations, discretization.basis
    root = Formula(lambda: 1 if discretization.root is None else discretization.root)
    kernel = equations.kernel(_differences, W.shape[1:-1], Sigma.shape[1:-1], of=[root, weighted])
    nodes, weights = reference.quadrature(basis.cell, basis.quadrature_degree + _EXTRA_DEGREE)
    table = basis.tabulate(nodes)
    squares = np.zeros((2, equations.size))
    for points in basis.batches(nodes, weights):
        w = basis.at_points(W[points.cells], table)
        sigma = basis.at_points(Sigma[points.cells], table)
        of_value, of_gradient = kernel(points, w, sigma, at=instant)
        at_points = [of_value**2, (of_gradient**2).sum(axis=2)]
        squares += np.einsum("ecis,cs->ei", at_points, points.weights)
    return np.sqrt(total(basis.comm, squares))


def _differences(
    equations: Equations, root: Formula, weighted: bool, w: Expr, sigma: Expr
) -> list[Expr]:
    """Build the kernel of ρ − u(w) and ∇ρ + σ.

    The `root` of the `Discretization`, if it has one, brings σ back to the axes of space. On a
    curve or a surface it also leaves out the normal part of ∇ρ.
    """
    of_gradient = equations.exact_gradient()
    L = root()
    if L.ufl_shape:
        of_gradient = (of_gradient * L + sigma) * ufl.inv(L.T * L) * L.T
    else:
        of_gradient += sigma
    differences = equations.exact - equations.density(w), of_gradient
    weight = equations.weight if weighted else equations.circumference
    return [weight**0.5 * difference for difference in differences]
