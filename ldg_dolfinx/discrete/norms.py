"""Errors against the exact solution."""

import numpy as np
import ufl

from ..forms.physics import Physics
from ..jit.instant import Instant
from ..jit.tracing import Formula
from ..parallel import total
from ..spaces import reference
from ..symbolic import Expr
from .discretization import Discretization


def _differences(physics: Physics, root: Formula, w: Expr, sigma: Expr) -> list[Expr]:
    sigma = sigma if physics.anisotropy is None else sigma * ufl.inv(root())
    gaps = physics.exact - physics.density(w), physics.exact_gradient() + sigma
    return [physics.girth**0.5 * gap for gap in gaps]


def errors(own: Discretization, instant: Instant, W: np.ndarray, Sigma: np.ndarray) -> np.ndarray:
    """‖ρ − u(w)‖ and ‖∇ρ + σ‖ in L² of the body, by species, with a finer quadrature."""
    physics = own.physics
    basis = own.basis
    root = Formula(lambda: 1 if own.root is None else own.root)
    kernel = physics.kernel(_differences, W.shape[1:-1], Sigma.shape[1:-1], of=[root])
    rule = reference.quadrature(basis.cell, basis.quadrature_degree + 4)
    table, squares = basis.tabulate(rule[0]), np.zeros((2, physics.size))
    for points in basis.batches(*rule):
        value, gradient = kernel(
            points, *(basis.at_points(v[points.cells], table) for v in (W, Sigma)), at=instant
        )
        squares += np.einsum("ecis,cs->ei", [value**2, (gradient**2).sum(axis=2)], points.weights)
    return np.sqrt(total(basis.comm, squares))
