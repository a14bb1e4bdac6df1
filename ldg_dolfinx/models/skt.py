"""The population model of Shigesada, Kawasaki and Teramoto."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..base import notices, validation
from ..base.errors import InputError, TheoryWarning
from ..formulas.symbolic import Expr, parameters
from .entropies import Boltzmann
from .model import Model
from .weights import detailed_balance

_SUFFICIENT_LOSS = 0.5
"""The search for weights is content once the pairs take away at most this share of self-diffusion.
Far below 1 nothing is gained, and one-sided coupling would drive a weight to zero."""


def skt(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    weights: Sequence[float] | None = None,
    species: Sequence[str] = (),
) -> Model:
    """The model with Aᵢⱼ = δᵢⱼ (aᵢ₀ + Σₖ aᵢₖ ρₖ) + aᵢⱼ ρᵢ and fᵢ = ρᵢ (bᵢ₀ − Σⱼ bᵢⱼ ρⱼ).

    Row i of `a` is aᵢ₀, aᵢ₁, …, aᵢN, and likewise for `b`. The Boltzmann entropy's `weights`
    are found from `a` unless they are given.
    """
    a = validation.array("a", a, 2)
    size = len(a)
    if a.shape != (size, size + 1):
        raise InputError(f"a must have N rows of N + 1 numbers, but has shape {a.shape}.")
    if (a < 0).any() or not a.any(axis=1).all():
        raise InputError("a must not be negative, and each of its rows needs a positive entry.")
    rates = None if b is None else validation.array("b", b, 2)
    if rates is not None and rates.shape != a.shape:
        raise InputError(f"b must have the shape of a, {a.shape}, but has shape {rates.shape}.")
    if weights is not None and len(validation.array("weights", weights, 1)) != size:
        raise InputError(f"weights must be a list of {size} numbers.")
    a_rows = parameters(a)
    b_rows = [] if rates is None else parameters(rates)

    def diffusion(rho: Expr) -> list[list[Expr]]:
        matrix = [[row[j + 1] * rho[i] for j in range(size)] for i, row in enumerate(a_rows)]
        for i, row in enumerate(a_rows):
            matrix[i][i] += row[0] + sum(row[k + 1] * rho[k] for k in range(size))
        return matrix

    def reaction(rho: Expr) -> list[Expr]:
        return [
            rho[i] * (row[0] - sum(row[j + 1] * rho[j] for j in range(size)))
            for i, row in enumerate(b_rows)
        ]

    entropy = Boltzmann(_weights(a[:, 1:]).tolist() if weights is None else weights)
    return Model(diffusion, entropy, reaction=reaction if b_rows else None, species=species)


def _weights(cross: np.ndarray) -> np.ndarray:
    """Find the Boltzmann entropy's weights for the matrix `cross` of the aᵢⱼ with j ≥ 1."""
    balanced = detailed_balance(cross)
    if balanced is not None:
        return balanced
    dominated = _self_diffusion_weights(cross)
    if dominated is not None:
        return dominated
    if _is_triangular(cross):
        notices.warn(
            "The cross-diffusion is one-sided and has no self-diffusion to balance it, so no "
            "Boltzmann weights make s''A positive definite for all densities. Running with "
            "equal weights: the entropy may rise where densities are large.",
            TheoryWarning,
        )
        return np.ones(len(cross))
    raise InputError(
        "No entropy weights exist for this a: detailed balance (πᵢ aᵢⱼ = πⱼ aⱼᵢ) has no positive "
        "solution, and self-diffusion (aᵢᵢ) is too weak to make up for it. Change a, or pass "
        "`weights` to run without an entropy inequality."
    )


def _self_diffusion_weights(cross: np.ndarray) -> np.ndarray | None:
    """Weights for which self-diffusion outweighs the lack of balance, if a search finds some.

    A pair adds p (ρⱼ/ρᵢ) zᵢ² + q (ρᵢ/ρⱼ) zⱼ² + (p + q) zᵢ zⱼ ≥ −(√p − √q)² |zᵢ zⱼ| to z·s''Az,
    with p = πᵢ aᵢⱼ and q = πⱼ aⱼᵢ. Self-diffusion adds 2 πᵢ aᵢᵢ zᵢ².
    """
    from scipy.optimize import minimize  # It is slow to import, and rarely needed.

    is_coupled = (cross + cross.T - 2 * np.diag(np.diag(cross))).any(axis=1)
    self_diffusion = np.where(is_coupled, np.diag(cross), 1.0)
    if not self_diffusion.all():
        return None

    def loss(log_weights: np.ndarray) -> float:
        """The largest share of self-diffusion that the pairs can take away."""
        weights = np.exp(log_weights)
        roots = np.sqrt(weights[:, None] * cross)
        gain = np.sqrt(2 * weights * self_diffusion)
        return np.linalg.eigvalsh((roots - roots.T) ** 2 / 2 / np.outer(gain, gain))[-1]

    size = len(cross)
    best = minimize(
        lambda log_weights: max(loss(log_weights), _SUFFICIENT_LOSS),
        np.zeros(size),
        method="Nelder-Mead",
        options={"initial_simplex": np.eye(size + 1, size)},
    )
    return np.exp(best.x - best.x.max()) if best.fun < 1 else None


def _is_triangular(cross: np.ndarray) -> bool:
    """Whether no chain of cross-diffusion leads back to the species that it started from."""
    links = (cross > 0) & ~np.eye(len(cross), dtype=bool)
    return not np.linalg.matrix_power(links, len(cross)).any()
