"""Weights with which Boltzmann's entropy decays, for a model that names no entropy.

They depend on the model alone, so that runs from other data or on other meshes agree on them.
"""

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
_DECADES = 30
"""On either side of 1. That covers densities in any usual units."""


def with_weights(problem: Problem) -> Problem:
    """The same problem, with weights that make s''A definite in all states, if there are any."""
    model = problem.model
    if not isinstance(model.entropy, Unweighted) or model.size == 1:
        return problem
    equations, basis, N = Equations(problem), Basis(as_domain(problem.domain).mesh, 1), model.size
    decades = np.random.default_rng(0).uniform(-_DECADES, _DECADES, (_STATES, N))
    rho = np.pad(10**decades, ((0, 0), (0, equations.size - N)))
    kernel = equations.kernel(lambda equations, rho: [equations.A(rho)], (equations.size,))
    start = Instant(0.0, initial_values(problem.variables))
    first = basis.cells[basis.mesh.topology.original_cell_index[: basis.owned] == 0]
    with collective(basis.comm):
        samples = [
            kernel(basis.centres(first).first(_STATES), rho[..., None], at=start)[0] for _ in first
        ]
    (A,) = basis.comm.allreduce(samples)
    with np.errstate(all="ignore"):
        weights = _weights(A[:, :N, :N, 0] / rho[:, :N, None], np.abs(decades).max(axis=1))
    return replace(problem, model=replace(model, entropy=Weighted(weights.tolist())))


def _weights(matrices: np.ndarray, decades: np.ndarray) -> np.ndarray:
    """`matrices` are s''A for unit weights, at states that lie so many `decades` from 1."""
    usable = np.isfinite(matrices).all(axis=(1, 2))
    matrices, near, N = matrices[usable], decades[usable] < 0.8 * _DECADES, matrices.shape[1]
    if not is_indefinite(matrices).any():
        return np.ones(N)
    rows, ratios = [np.eye(N)[0]], [0.0]
    for i, j in zip(*np.triu_indices(N, 1), strict=True):
        ends = _log_ratios(matrices[:, [i, j]][:, :, [i, j]])
        (low, high), inner = (_shared(ends[:, some]) for some in (slice(None), near))
        # A bound that keeps moving with the states holds in no range of them.
        if not low <= high + 1e-6 or not np.allclose((low, high), inner, atol=np.log(2)):
            return np.ones(N)
        if np.isfinite(low) or np.isfinite(high):
            # The middle is detailed balance, where that holds. A narrow range counts most.
            middle = np.clip(0, low + 1, high - 1) if np.isinf(high - low) else (low + high) / 2
            rows.append((np.eye(N)[i] - np.eye(N)[j]) / np.clip(high - low, 1e-3, 10))
            ratios.append(middle * rows[-1][i])
    weights = np.exp(np.linalg.lstsq(np.array(rows), ratios)[0])
    return np.ones(N) if is_indefinite(weights[:, None] * matrices).any() else weights


def _log_ratios(pairs: np.ndarray) -> np.ndarray:
    """The ends of the range of log r in which [[r a, r b], [c, d]] is definite, as (2, state)."""
    (a, b), (c, d) = pairs.transpose(1, 2, 0)
    # With s = √r, it is |s b + c/s| < 2√(ad).
    root = np.sqrt(a * d) + np.sqrt(np.maximum(a * d - b * c, 0))
    return 2 * np.log([np.where(c, np.abs(c) / root, 0), np.where(b, root / np.abs(b), np.inf)])


def _shared(ends: np.ndarray) -> tuple[float, float]:
    return ends[0].max(initial=-np.inf), ends[1].min(initial=np.inf)
