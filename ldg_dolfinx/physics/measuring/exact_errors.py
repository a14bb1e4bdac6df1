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


def _differences(equations: Equations, root: Formula, w: Expr, sigma: Expr) -> list[Expr]:
    sigma = sigma if equations.anisotropy is None else sigma * ufl.inv(root())
    gaps = equations.exact - equations.density(w), equations.exact_gradient() + sigma
    return [equations.circumference**0.5 * gap for gap in gaps]


def errors(own: Discretization, instant: Instant, W: np.ndarray, Sigma: np.ndarray) -> np.ndarray:
    """‖ρ − u(w)‖ and ‖∇ρ + σ‖ in L² of the body, by species, with a finer quadrature."""
    equations = own.equations
    basis = own.basis
    root = Formula(lambda: 1 if own.root is None else own.root)
    kernel = equations.kernel(_differences, W.shape[1:-1], Sigma.shape[1:-1], of=[root])
    rule = reference.quadrature(basis.cell, basis.quadrature_degree + 4)
    table, squares = basis.tabulate(rule[0]), np.zeros((2, equations.size))
    for points in basis.batches(*rule):
        value, gradient = kernel(
            points, *(basis.at_points(v[points.cells], table) for v in (W, Sigma)), at=instant
        )
        squares += np.einsum("ecis,cs->ei", [value**2, (gradient**2).sum(axis=2)], points.weights)
    return np.sqrt(total(basis.comm, squares))
