"""Weights with which Boltzmann's entropy decays, for a model that names no entropy.

The entropy Σ πᵢ ρᵢ (log ρᵢ − 1) has s''A = (πᵢ Aᵢⱼ / ρᵢ). That is sampled at random states, and the
weights π are sought that make it definite in all of them. They depend on the model alone, so that
runs from other data or on other meshes agree on them.
"""

import itertools
from dataclasses import replace

import numpy as np

from ...base.parallel import collective
from ...formulas.instant import Instant
from ...mesh.domain import as_domain
from ...mesh.spaces.basis import Basis
from ...models.definiteness import is_indefinite
from ...models.entropies import Unweighted, Weighted
from ..equations.equations import Equations
from ..problem import Problem
from ..variables.options import initial_values

_STATES = 4000
"""The number of random states."""
_DECADES = 30
"""Their densities span so many decades on either side of 1, which covers any usual units."""

_INNER_DECADES = 0.8 * _DECADES
_SAME_BOUND = np.log(2)
"""A bound on the logarithm of a ratio of weights must be the same, to within this, if only the
states within the inner decades are used. One that keeps moving with the states holds in no range
of them."""
_OVERLAP_SLACK = 1e-6
"""By this much the lower of two such bounds may exceed the upper."""
_NARROWEST, _WIDEST = 1e-3, 10
"""In the fit, a ratio counts by the inverse width of its range, which is clipped to these."""


def with_weights(problem: Problem) -> Problem:
    """Give a problem without an entropy the weights that make s''A definite, or else weights of 1.

    Any other problem is returned as it is. All ranks call this together.
    """
    model = problem.model
    if not isinstance(model.entropy, Unweighted) or model.size == 1:
        return problem
    exponents = np.random.default_rng(0).uniform(-_DECADES, _DECADES, (_STATES, model.size))
    rho = 10**exponents
    A = _diffusion_matrices(problem, rho)
    is_inner = np.abs(exponents).max(axis=1) < _INNER_DECADES
    with np.errstate(all="ignore"):
        weights = _weights(A / rho[:, :, None], is_inner)
    return replace(problem, model=replace(model, entropy=Weighted(weights.tolist())))


def _diffusion_matrices(problem: Problem, rho: np.ndarray) -> np.ndarray:
    """Evaluate the species' A for densities (state, species), as (state, i, j).

    It is taken at t = 0 and at the centre of the mesh's first cell, with all fields at 0.
    """
    equations = Equations(problem)
    basis = Basis(as_domain(problem.domain).mesh, 1)
    count, N = rho.shape
    states = np.pad(rho, ((0, 0), (0, equations.size - N)))
    kernel = equations.kernel(lambda equations, rho: [equations.users_A(rho)], (equations.size,))
    start = Instant(0.0, initial_values(problem.variables))
    first_cell = basis.cells[basis.mesh.topology.original_cell_index[: basis.owned] == 0]
    samples = []
    with collective(basis.comm):
        if len(first_cell):
            samples = kernel(basis.centres(first_cell).first(count), states[..., None], at=start)
    (A,) = basis.comm.allreduce(samples)  # Only the cell's owner adds anything to the list.
    return A[:, :N, :N, 0]


def _weights(matrices: np.ndarray, is_inner: np.ndarray) -> np.ndarray:
    """Find weights for the rows of `matrices`, (state, i, j), that make all of them definite.

    Each pair of species confines the ratio of its two weights to a range. The logarithms of the
    weights are fitted to the middles of those ranges by least squares. If that fails, or is not
    needed, all weights are 1.
    """
    is_usable = np.isfinite(matrices).all(axis=(1, 2))
    matrices, is_inner = matrices[is_usable], is_inner[is_usable]
    N = matrices.shape[1]
    if not is_indefinite(matrices).any():
        return np.ones(N)

    unit = np.eye(N)
    rows, targets = [unit[0]], [0.0]  # The first weight is 1.
    for i, j in itertools.combinations(range(N), 2):
        ranges = _log_ratios(matrices[:, [i, j]][:, :, [i, j]])
        low, high = _intersection(ranges)
        inner = _intersection(ranges[:, is_inner])
        if not (low <= high + _OVERLAP_SLACK and np.allclose((low, high), inner, atol=_SAME_BOUND)):
            return np.ones(N)
        if np.isfinite(low) or np.isfinite(high):
            row = (unit[i] - unit[j]) / np.clip(high - low, _NARROWEST, _WIDEST)
            rows.append(row)
            targets.append(_middle(low, high) * row[i])
    weights = np.exp(np.linalg.lstsq(np.array(rows), targets)[0])
    return np.ones(N) if is_indefinite(weights[:, None] * matrices).any() else weights


def _log_ratios(matrices: np.ndarray) -> np.ndarray:
    """Return the range of log r in which [[r a, r b], [c, d]] is definite, as (2, state).

    The `matrices` are [[a, b], [c, d]], as (state, 2, 2).
    """
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    # With s = √r, the condition is |s b + c/s| < 2√(ad).
    root = np.sqrt(a * d) + np.sqrt(np.maximum(a * d - b * c, 0))
    lowest_s = np.where(c, np.abs(c) / root, 0)
    highest_s = np.where(b, root / np.abs(b), np.inf)
    return 2 * np.log([lowest_s, highest_s])


def _intersection(ranges: np.ndarray) -> tuple[float, float]:
    """Return the ends of the range that all `ranges`, (2, state), have in common."""
    lows, highs = ranges
    return lows.max(initial=-np.inf), highs.min(initial=np.inf)


def _middle(low: float, high: float) -> float:
    """Return the middle of a range of log r, which is detailed balance where that holds.

    If the range has only one end, it is the value nearest to 0 that lies at least 1 inside.
    """
    if np.isinf(high - low):
        return np.clip(0, low + 1, high - 1)
    return (low + high) / 2
