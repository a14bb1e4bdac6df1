"""Keeping Newton's updates of w in check."""

import numpy as np

from ...base.parallel import largest
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.reductions import peaks
from ...physics.equations.equations import Equations
from ...physics.scales.scales import Scales

LINEAR_CHANGE = 0.6
"""Newton's own update is best up to here, in the scale of w."""


class Damping:
    def __init__(self, equations: Equations, basis: Basis) -> None:
        self._basis = basis
        self._bounded = equations.bounded[: equations.size]
        self._reach = np.abs(basis.table).sum(axis=0).max() * self._bounded

    def __call__(self, update: np.ndarray, scales: Scales) -> tuple[np.ndarray, bool]:
        """The update with ±log(1 + |δ|) for δ at each point, and whether that changes much.

        A density that must grow a billionfold asks for a δ of a billion. Shortening the whole
        update for it would hold up all others.
        """
        basis, unit = self._basis, scales.w[:, None]
        if self._bound(update, scales) < LINEAR_CHANGE:
            return update, False
        shares = basis.at_points(update) / unit
        beyond = np.maximum(np.abs(shares) - LINEAR_CHANGE, 0) * self._bounded[:, None]
        kept = unit * np.sign(shares) * (np.abs(shares) - beyond + np.log1p(beyond))
        damped = basis.project(basis.moments(kept * basis.weights[:, None]))
        return damped, bool(largest(basis.comm, beyond.max(initial=0)) > 0)

    def _bound(self, update: np.ndarray, scales: Scales) -> float:
        """On the update at any point, in the scale of w, from its coefficients alone."""
        return max(largest(self._basis.comm, peaks(update) * self._reach / scales.w).tolist())
