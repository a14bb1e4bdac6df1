"""Errors against the exact solution."""

import numpy as np
import ufl
from dolfinx import fem

from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..parallel import total
from ..symbolic import Expr
from . import reference
from .basis import Basis


def errors(
    physics: Physics, basis: Basis, root: fem.Function | None, W: np.ndarray, Sigma: np.ndarray
) -> np.ndarray:
    """‖ρ − u(w)‖ and ‖∇ρ + σ‖ in L² of the body, by species, with a finer quadrature."""

    def differences(w: Expr, sigma: Expr) -> list[Expr]:
        sigma = sigma if root is None else sigma * ufl.inv(root)
        gaps = physics.exact - physics.density(w), physics.exact_gradient() + sigma
        return [physics.girth**0.5 * gap for gap in gaps]

    kernel = Kernel(differences, W.shape[1:-1], Sigma.shape[1:-1])
    rule = reference.quadrature(basis.cell, basis.quadrature_degree + 4)
    table, squares = basis.tabulate(rule[0]), np.zeros((2, physics.size))
    for points in basis.batches(*rule):
        value, gradient = kernel(
            points, *(basis.at_points(v[points.cells], table) for v in (W, Sigma))
        )
        squares += np.einsum("ecis,cs->ei", [value**2, (gradient**2).sum(axis=2)], points.weights)
    return np.sqrt(total(basis.comm, squares))
