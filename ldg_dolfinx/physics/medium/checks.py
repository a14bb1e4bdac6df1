"""Checking the medium on its mesh, and computing what is kept of its weight and its anisotropy."""

import numpy as np
import ufl
from dolfinx import fem

from ...base.errors import concerning
from ...base.parallel import collective
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import Points, require
from ..equations.equations import Equations

_ASYMMETRY = 1e-12
"""The round-off by which K may differ from its transpose, as a share of its largest entry."""


def medium_weights(equations: Equations, basis: Basis, start: Instant) -> np.ndarray:
    """Check the medium at t = 0, and return the quadrature's weights times ω.

    They are (owned cell, point), and the basis's own array if ω = 1. All ranks call it together.
    """
    kernel = equations.kernel(_coefficients)
    batches = []
    with collective(basis.comm):
        for points in basis.batches(*basis.rule):
            weight, conductivity, *others = kernel(points, at=start)
            require(_is_positive(weight), points, "The weight is not positive")
            require(_is_positive(conductivity), points, "The conductivity is not positive")
            _check_flows_and_fields(equations.fields.names, others, points)
            batches.append(weight * basis.weights[points.cells])
    weights = np.concatenate(batches)
    return basis.weights if np.array_equal(weights, basis.weights) else weights


def anisotropy_root(equations: Equations, basis: Basis) -> fem.Function | None:
    """Check a matrix K, and return the projection of √K. All ranks call it together.

    Being a polynomial in each cell, the projection has two traces where K jumps.

    A curve or a surface conducts only along its orthonormal tangents E. So it has the root
    E √(EᵀKE), even if K is the identity.
    """
    is_manifold = basis.dimension < basis.space_dimension
    if equations.anisotropy is None and not is_manifold:
        return None
    kernel = equations.kernel(_anisotropy)
    moments = []
    with collective(basis.comm):
        for points in basis.batches(*basis.rule):
            K = np.moveaxis(kernel(points)[0], -1, 1)
            _require_symmetry(K, points)
            if is_manifold:
                E = _tangents(points)
                root = E @ _checked_root(E.mT @ K @ E, points)
            else:
                root = _checked_root(K, points)
            weighted = np.moveaxis(root, 1, -1) * basis.weights[points.cells, None, None]
            moments.append(basis.moments(weighted))
    return basis.function(basis.project(np.concatenate(moments)))


def _anisotropy(equations: Equations) -> list[Expr]:
    """Build the kernel of the matrix K, which is the identity if none is given."""
    if equations.anisotropy is None:
        return [ufl.Identity(equations.space_dimension)]
    return [equations.anisotropy]


def _tangents(points: Points) -> np.ndarray:
    """Return orthonormal tangents, smooth within a cell, as (cell, point, axis, tangent)."""
    left, _, right = np.linalg.svd(points.distinct_jacobians(), full_matrices=False)
    return left @ right  # These are the nearest to the Jacobian's own columns.


def _coefficients(equations: Equations) -> list[Expr]:
    """Build the kernel of all that `medium_weights` checks."""
    return [
        equations.weight,
        equations.conductivity,
        *equations.fields.permittivities,
        *equations.fields.screenings,
        *equations.velocities.values(),
    ]


def _check_flows_and_fields(
    names: tuple[str, ...], values: list[np.ndarray], points: Points
) -> None:
    """Check the `values` that follow the conductivity in `_coefficients`, for the named fields."""
    count = len(names)
    permittivities, screenings = values[:count], values[count : 2 * count]
    for velocity in values[2 * count :]:
        require(np.isfinite(velocity), points, "The velocity is not finite")
    with concerning("field"):
        for name, epsilon, kappa in zip(names, permittivities, screenings, strict=True):
            require(_is_positive(epsilon), points, f"The permittivity of '{name}' is not positive")
            is_valid = np.isfinite(kappa) & (kappa >= 0)
            require(is_valid, points, f"The screening of '{name}' is negative")


def _require_symmetry(K: np.ndarray, points: Points) -> None:
    """Raise unless the matrices K (cell, point, k, l) are finite and symmetric."""
    slack = _ASYMMETRY * np.abs(K).max(axis=(2, 3), keepdims=True)
    is_symmetric = np.isfinite(K) & np.isclose(K, K.mT, rtol=0, atol=slack)
    require(is_symmetric.all(axis=(2, 3)), points, "The conductivity is not finite and symmetric")


def _checked_root(K: np.ndarray, points: Points) -> np.ndarray:
    """Return √K, as (cell, point, k, l) like K. Raise unless K is positive definite."""
    eigenvalues, vectors = np.linalg.eigh(K)
    require(eigenvalues.mT > 0, points, "The conductivity is not positive definite")
    return (vectors * np.sqrt(eigenvalues)[..., None, :]) @ vectors.mT


def _is_positive(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > 0)
