"""Testing A and s''A for negative eigenvalues.

The matrices are given at a list of states, as (state, i, j). A test has one result for each state.
"""

import numpy as np
from numpy.typing import ArrayLike

_EIGENVALUE_TOLERANCE = 1e-9
"""An eigenvalue may be negative by this share of the matrix's scale, since a matrix of rank one, as
for a common pressure, must pass."""


def runs_backwards(A: np.ndarray) -> np.ndarray:
    """Whether A has an eigenvalue with a negative real part, so that the problem is ill-posed."""
    eigenvalues = np.linalg.eigvals(A)
    return eigenvalues.real.min(axis=1) < -_EIGENVALUE_TOLERANCE * np.abs(eigenvalues).max(axis=1)


def is_indefinite(coercivity: np.ndarray) -> np.ndarray:
    """Whether the symmetric part of s''A has a negative eigenvalue.

    It is scaled by its diagonal first, so that the species' units do not matter.
    """
    scale = np.sqrt(np.abs(coercivity.diagonal(0, 1, 2)))
    scale = np.where(scale > 0, scale, 1)
    scaled = (coercivity + coercivity.mT) / (scale[:, None] * scale[..., None])
    # Cholesky's method is far faster than the eigenvalues, and succeeds if all states pass.
    try:
        np.linalg.cholesky(scaled + _EIGENVALUE_TOLERANCE * np.eye(scale.shape[1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(scaled)[:, 0] < -_EIGENVALUE_TOLERANCE
    return np.zeros(len(scale), bool)


def backwards_at(rho: ArrayLike) -> str:
    """The message for a state at which `runs_backwards` holds."""
    return (
        f"Diffusion runs backwards at {as_state(rho)}, where A has a negative eigenvalue. "
        "No mesh can resolve that: check the signs in A."
    )


def as_state(rho: ArrayLike) -> str:
    """Format a state's densities for a message."""
    densities = ", ".join(f"{value:.3g}" for value in np.ravel(rho))
    return f"rho = ({densities})"
