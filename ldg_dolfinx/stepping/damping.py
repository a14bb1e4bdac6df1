"""Keeping Newton's updates in check."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..discrete.extremes import peaks
from ..jit.kernel import Kernel
from ..parallel import largest, total

CAP = 2.0
NEGLIGIBLE = 1e-3


class Damping:
    """Scales an update as a whole, so that no part of the state changes by more than e^CAP.

    That is max|δw| ≤ CAP in the entropy's scale, except that w may move freely where a density
    is negligible and stays so. There, w has hundreds to travel.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._discretization, self._basis = discretization, discretization.basis
        physics, scales = discretization.physics, discretization.scales
        self._inverse_scale = physics.bounded[: physics.size] / scales.w
        self._floor = NEGLIGIBLE * scales.inner_state[physics.bounded, None]
        self._reach = np.abs(self._basis.table).sum(axis=0).max()
        self._kernel: Kernel | None = None
        self._batches = list(self._basis.batches(*self._basis.rule))

    def fraction(self, W: np.ndarray, update: np.ndarray) -> float:
        """The share of `update` that may be added to W."""
        comm = self._basis.comm
        if largest(comm, (peaks(update) * self._inverse_scale).max()) * self._reach <= CAP:
            return 1.0
        changes = peaks(self._basis.at_points(update))
        size = float(largest(comm, (changes * self._inverse_scale).max()))
        if size <= CAP or np.isinf(size):
            return 1.0
        before, fraction = self._levels(W), 1.0
        while fraction * size > CAP:
            change = np.abs(self._levels(W + fraction * update) - before).max(initial=0)
            if largest(comm, change) <= CAP:
                return fraction
            fraction *= 0.6
        return CAP / size

    def _levels(self, W: np.ndarray) -> np.ndarray:
        physics = self._discretization.physics
        if self._kernel is None:
            self._kernel = Kernel(lambda w: [ufl.as_vector(physics.parts(w))], (physics.size,))
        levels = [np.empty(0)]
        for points in self._batches:
            (parts,) = self._kernel(points, self._basis.at_points(W[points.cells]))
            levels.append(np.log(parts[:, physics.bounded] + self._floor).ravel())
        return np.concatenate(levels)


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
