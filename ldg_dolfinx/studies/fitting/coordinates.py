"""The parameters of a fit, their bounds, and the coordinates in which they are sought."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...base.errors import InputError

type Bounds = Mapping[str, Sequence[float | None]]
"""By parameter, its lowest and its highest value. An infinity leaves an end open.

So does None, except that a parameter which starts out positive then stays so.
"""

_LARGEST_EXPONENT = 700
"""The exponential of a coordinate is cut off here, just short of overflow."""
_OFFSET = 1e-3
"""With a lower bound of 0, the logarithm is taken of the parameter plus this share of its start.
The bound can then be reached, and a difference quotient there still has six digits."""


class Coordinates:
    """The map from coordinates x, which are 0 at the start, to the parameters' values.

    For a parameter that starts out positive and may not be negative, x is the logarithm of its
    ratio to the start. For any other, x is its change in its unit. Arrays are by parameter.

    lowest, highest: the user's bounds.
    linear_units: the units of those that have no logarithm. One that starts at 0 has no scale of
        its own, so `Objective` sets its unit before the search begins.
    """

    def __init__(self, start: Mapping[str, float], bounds: Bounds) -> None:
        self.names = list(start)
        self.start = np.array(list(start.values()), dtype=float)
        ends = [_checked_ends(name, start[name], bounds.get(name, (None, None))) for name in start]
        self.lowest, self.highest = np.transpose(ends)
        has_lowest = [name in bounds and bounds[name][0] is not None for name in start]
        may_be_negative = np.array(has_lowest) & (self.lowest < 0)
        self.is_logarithmic = (self.start > 0) & ~may_be_negative
        self._offsets = np.where(self.lowest == 0, _OFFSET * self.start, 0.0)
        widths = self.highest - self.lowest
        self.linear_units = np.where(self.start, np.abs(self.start), np.minimum(widths, 1.0))

    def values(self, x: np.ndarray) -> np.ndarray:
        """The parameters at these coordinates."""
        growth = np.exp(x.clip(max=_LARGEST_EXPONENT))
        scaled = self.start * growth + self._offsets * (growth - 1)
        shifted = self.start + x * self.linear_units
        # Round-off must not carry a value beyond its bound.
        return np.where(self.is_logarithmic, scaled, shifted).clip(self.lowest, self.highest)

    def units(self, values: np.ndarray) -> np.ndarray:
        """The derivatives of the parameters in their coordinates, at these values."""
        return np.where(self.is_logarithmic, values + self._offsets, self.linear_units)

    def inward_units(self, values: np.ndarray) -> np.ndarray:
        """The `units`, with the sign that leads away from the highest value if that is near.

        A parameter is changed by a share of these to see its effect.
        """
        units = self.units(values)
        above, below = self.highest - values, values - self.lowest
        return np.where((above < units) & (above < below), -units, units)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the lowest and of the highest values."""
        return self._coordinates_of(self.lowest), self._coordinates_of(self.highest)

    def _coordinates_of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            ratios = (values + self._offsets) / (self.start + self._offsets)
            logarithms = np.log(ratios.clip(0))
        return np.where(self.is_logarithmic, logarithms, (values - self.start) / self.linear_units)


def _checked_ends(name: str, start: float, ends: Sequence[float | None]) -> tuple[float, float]:
    """A parameter's bounds as two numbers, between which it must start."""
    try:
        low, high = ends
        lowest = -math.inf if low is None else float(low)
        highest = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of '{name}' must be two numbers, not {ends!r}.") from None
    if not lowest < highest:
        raise InputError(f"The lower bound of '{name}' must be below its upper bound.")
    if not lowest <= start <= highest:
        raise InputError(
            f"'{name}' starts at {start:g}, outside its bounds {lowest:g} and {highest:g}. "
            "Start it between them."
        )
    return lowest, highest
