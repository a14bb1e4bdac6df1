"""Moving Newton's method on where it lingers in a vacuum."""

import numpy as np

from ..discrete.discretization import Discretization
from ..discrete.extremes import peaks
from ..parallel import largest, total
from .damping import CAP


class Inertia:
    """Pseudo-time for iterates that circle in a vacuum: the Jacobian gets `value` times εC more.

    The scheme is not monotone where w varies strongly within a cell, and a branch of solutions can
    end. Newton's method then lingers there, while the pseudo-time flow moves on to another branch.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._basis, self._scale = discretization.basis, discretization.scales.w[:, None]
        self.reset()

    def reset(self) -> None:
        self.value, self._setbacks = 0.0, 0
        self._best, self._last = np.inf, np.zeros(())

    def watch(self, residual: float) -> None:
        """Switch on after a few iterations that do not improve on a small residual."""
        self._setbacks += 0.7 * self._best < residual and self._best < 1e-4
        self._best = min(self._best, residual)
        if self._setbacks >= 3 and not self.value:
            self.value = 10.0

    def fraction(self, update: np.ndarray) -> float:
        """Adapt to this update, and return the share of it to take."""
        if not self.value:
            return 1.0
        comm, update = self._basis.comm, update / self._scale
        size = float(largest(comm, peaks(self._basis.at_points(update)).max()))
        turned = total(comm, (update * self._last).sum()) < 0
        self.value = max(4 * self.value, 0.1) if turned or size > CAP else self.value / 2
        self._last = update
        return CAP / max(size, CAP)
