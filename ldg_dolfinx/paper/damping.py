"""Keeping Newton's updates of w in check."""

from functools import cached_property

import numpy as np
import ufl

from ..constants import LARGEST_CHANGE, LINEAR_CHANGE, NEGLIGIBLE
from ..discrete.scales import Scales
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..parallel import largest
from ..spaces.basis import Basis
from ..spaces.reductions import peaks


class Damping:
    def __init__(self, physics: Physics, basis: Basis) -> None:
        self._physics, self._basis = physics, basis
        self._bounded = physics.bounded[: physics.size]
        self._reach = np.abs(basis.table).sum(axis=0).max() * self._bounded
        self._batches = list(basis.batches(*basis.rule))

    def __call__(
        self, W: np.ndarray, update: np.ndarray, scales: Scales
    ) -> tuple[np.ndarray, bool]:
        if self._physics.fields:
            return self.logarithmic(update, scales)
        fraction = self.fraction(W, update, scales)
        return (update, False) if fraction == 1 else (fraction * update, True)

    def logarithmic(self, update: np.ndarray, scales: Scales) -> tuple[np.ndarray, bool]:
        """The update with ±log(1 + |δ|) for δ at each point, and whether that changes much.

        With fields the minorities matter too. One that must grow a billionfold asks for a δ of
        a billion, and would hold up all others.
        """
        basis, unit = self._basis, scales.w[:, None]
        if self._bound(update, scales) < LINEAR_CHANGE:
            return update, False
        shares = basis.at_points(update) / unit
        beyond = np.maximum(np.abs(shares) - LINEAR_CHANGE, 0) * self._bounded[:, None]
        kept = unit * np.sign(shares) * (np.abs(shares) - beyond + np.log1p(beyond))
        damped = basis.project(basis.moments(kept * basis.weights[:, None]))
        return damped, bool(largest(basis.comm, beyond.max(initial=0)) > 0)

    def fraction(self, W: np.ndarray, update: np.ndarray, scales: Scales) -> float:
        """The share of `update` that may be added to W."""
        comm, bounded = self._basis.comm, self._physics.bounded
        if self._bound(update, scales) <= LARGEST_CHANGE:
            return 1.0
        per_w = self._bounded / scales.w
        size = float(largest(comm, (peaks(self._basis.at_points(update)) * per_w).max()))
        if size <= LARGEST_CHANGE or np.isinf(size):
            return 1.0
        floor = NEGLIGIBLE * scales.inner_state[bounded, None]
        before, fraction = self._levels(W, floor), 1.0
        while fraction * size > LARGEST_CHANGE:
            change = np.abs(self._levels(W + fraction * update, floor) - before).max(initial=0)
            if largest(comm, change) <= LARGEST_CHANGE:
                return fraction
            fraction *= 0.6
        return LARGEST_CHANGE / size

    def _bound(self, update: np.ndarray, scales: Scales) -> float:
        """On the update at any point, in the scale of w, from its coefficients alone."""
        return max(largest(self._basis.comm, peaks(update) * self._reach / scales.w).tolist())

    def _levels(self, W: np.ndarray, floor: np.ndarray) -> np.ndarray:
        levels = []
        for points in self._batches:
            (parts,) = self._kernel(points, self._basis.at_points(W[points.cells]))
            levels.append(np.log(parts[:, self._physics.bounded] + floor).ravel())
        return np.concatenate(levels)

    @cached_property
    def _kernel(self) -> Kernel:
        physics = self._physics
        return physics.kernel(
            lambda physics, w: [ufl.as_vector(physics.parts_of(w))], (physics.size,)
        )
