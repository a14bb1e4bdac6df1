"""When Newton's method is done. Sizes are densities relative to each species' size."""

import numpy as np

from ..discrete.discretization import Discretization
from ..discrete.extremes import peaks
from ..discrete.scales import NEGLIGIBLE
from ..parallel import largest, total


class Convergence:
    """Follows the iterates of one solve.

    It is done when the residual, as a density in each cell, is below the tolerance. In long steps
    round-off keeps the residual above that. Then it is done when the densities have stopped
    changing, the masses balance and the residual is small for the step's stiffness.
    """

    def __init__(self, discretization: Discretization) -> None:
        basis, scales = discretization.basis, discretization.scales
        self._basis = basis
        self._per_volume = np.outer(
            1 / discretization.volumes / basis.constant, np.ones(len(scales.w))
        )
        self._volume = discretization.volume
        self._scale = scales.density
        h = basis.diameters[: basis.owned, None]
        penalty = np.outer(discretization.strength, discretization.eta * scales.w / scales.density)
        weight = (discretization.volumes / basis.volumes)[:, None]
        self._rate = np.maximum(discretization.pull, penalty / h) / (weight * h)

    def start(self, tau: float, tolerance: float) -> None:
        self._tolerance = tolerance
        stiffness = 1 + tau * self._rate
        self._per_stiffness = self._per_volume / stiffness
        # In a long step, round-off hides the mass of a species that has all but vanished.
        hidden = 1e-14 * largest(self._basis.comm, np.maximum(peaks(stiffness[..., None]), 1))
        self._floor = self._scale * np.clip(hidden / tolerance, NEGLIGIBLE, 1e3)
        self._U: np.ndarray | None = None
        self.residual = self._change = np.inf
        self.contraction = 0.0
        self.done = False

    def update(self, U: np.ndarray, residual: np.ndarray, *, damped: bool) -> None:
        first = self._U is None
        moved = np.zeros_like(U) if self._U is None else U - self._U
        sizes = [peaks(values, self._per_volume) for values in (U, residual, moved)]
        found = largest(self._basis.comm, [*sizes, peaks(residual, self._per_stiffness)])
        size = np.where(found[0] < NEGLIGIBLE * self._scale, self._floor, found[0])
        plain, change, relative = (found[1:] / size).max(axis=1)
        defect = total(self._basis.comm, self._basis.masses(residual))
        imbalance = (np.abs(defect) / (self._volume * size)).max()

        by_residual = plain / self.residual if self.residual > 0 else 0.0
        by_change = change / self._change if self._change > 0 else 0.0
        rate = max(by_residual, by_change) if np.isfinite(self._change) else 1.0
        remaining = change * (rate / (1 - rate) if rate < 0.5 else 1.0)
        settled = max(remaining, relative, imbalance) <= self._tolerance and not damped
        # One iteration is the least: without it, short steps would never move.
        self.done = not first and bool(plain <= self._tolerance or settled)
        self.contraction = by_residual if relative > self._tolerance else by_change
        self.residual, self._change, self._U = plain, np.inf if first else change, U
