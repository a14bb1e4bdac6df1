"""Keeping Newton's updates of w in check, since u is like an exponential and leaves its tangent."""

import numpy as np

from ...base.parallel import largest
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.reductions import peaks
from ...physics.equations.equations import Equations
from ...physics.scales.scales import Scales

_UNDAMPED_CHANGE = 0.6
"""Newton's own update is best up to this change, in the scale of w."""


class Damping:
    """It damps an update at each point. What exceeds the undamped change by δ becomes log(1 + δ).

    For u = exp(w), Newton's method asks for δ to multiply a density by 1 + δ, which log(1 + δ)
    does. So a density that must grow a billionfold asks for a δ of a billion. Shortening the whole
    update for it would hold up all others. Species without a bound are not damped.
    """

    def __init__(self, equations: Equations, basis: Basis) -> None:
        self._basis = basis
        self._is_bounded = equations.bounded[: equations.size]
        # By species, a bound on the values of a polynomial whose coefficients are at most 1.
        largest_value = np.abs(basis.table).sum(axis=0).max()
        self._value_per_coefficient = np.where(self._is_bounded, largest_value, 0.0)

    def __call__(self, update: np.ndarray, scales: Scales) -> tuple[np.ndarray, bool]:
        """The damped update, and whether it was cut at any point. All ranks call it together.

        The update is (owned cell, species, basis function).
        """
        if self._upper_bound(update, scales) < _UNDAMPED_CHANGE:
            return update, False
        basis, unit = self._basis, scales.w[:, None]
        changes = basis.at_points(update) / unit
        excess = np.maximum(np.abs(changes) - _UNDAMPED_CHANGE, 0) * self._is_bounded[:, None]
        kept = unit * np.sign(changes) * (np.abs(changes) - excess + np.log1p(excess))
        damped = basis.project(basis.moments(kept * basis.weights[:, None]))
        return damped, bool(largest(basis.comm, excess.max(initial=0)) > 0)

    def _upper_bound(self, update: np.ndarray, scales: Scales) -> float:
        """A bound on the update at any point, in the scale of w, from its coefficients alone."""
        bounds = peaks(update) * self._value_per_coefficient / scales.w
        return max(largest(self._basis.comm, bounds).tolist())
