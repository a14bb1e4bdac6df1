"""Keeping Newton's updates in check."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..discrete.extremes import peaks
from ..discrete.scales import NEGLIGIBLE
from ..jit.kernel import Kernel
from ..parallel import largest

CAP = 2.0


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
        levels = []
        for points in self._batches:
            (parts,) = self._kernel(points, self._basis.at_points(W[points.cells]))
            levels.append(np.log(parts[:, physics.bounded] + self._floor).ravel())
        return np.concatenate(levels)
