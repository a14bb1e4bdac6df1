"""The ranges over which densities are drawn."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...base.thresholds import MARGIN
from ..files.frames import Frames

_SMALL_PERCENTILE = 5
"""A density's *small value* is this percentile. Fewer small values are those beside a wall."""
_SMALL_FOR_LOGARITHM = 1e-3
"""A density gets a logarithmic scale if its small value is below this share of its peak."""
_VACUUM = 1e-25
"""Less than this share of the peak is an empty cell's floor, of which a logarithm shows nothing."""
_LOGARITHM_DEPTH = 1e-3
"""A logarithmic scale need not reach below this share of the small value."""
_DECADE_SLACK = 1e-3
"""A peak may pass a power of ten by this much, in decades, before the scale gains a decade."""
_ABSENT = 1e-60
"""A species whose values are all smaller is absent, and is drawn between 0 and 1."""
CONSTANT = 1e-6
"""Values that vary by less than this share are drawn as constant, lest round-off fill a panel."""
ROOM_AROUND_CONSTANT = 0.1
"""Their range then reaches this share of their size to either side."""
WIDE_RANGE = 30
"""A parameter whose positive values span a larger factor may get a logarithmic axis."""


class Range(NamedTuple):
    """The round ends of the scales on which one species or field is drawn.

    linear: the lower and the upper end of the linear scale.
    logarithmic: the same of a logarithmic scale, if the density spans several orders of magnitude.
    """

    linear: tuple[float, float]
    logarithmic: tuple[float, float] | None


def ranges(frames: Frames, indices: list[int]) -> list[Range]:
    """The range of each name, for the times of these indices together.

    The last of the times decides whether a species gets a logarithmic scale.
    """
    percentiles = np.array(
        [np.nanpercentile(frames.values(k), [0, _SMALL_PERCENTILE, 100], axis=1) for k in indices]
    )
    by_name = percentiles.transpose(2, 1, 0)  # As (name, percentile, time).
    result = []
    for name, (lowest, small, highest) in zip(frames.names, by_name, strict=True):
        logarithmic = _logarithmic_ends(lowest, small, highest) if name in frames.species else None
        result.append(Range(_linear_ends(lowest.min(), highest.max()), logarithmic))
    return result


def _logarithmic_ends(
    lowest: np.ndarray, small: np.ndarray, highest: np.ndarray
) -> tuple[float, float] | None:
    """Two powers of ten, or None if the density needs no such scale. The arrays are by time."""
    peak = highest[-1]
    spans_orders = lowest[-1] >= 0 and _VACUUM * peak < small[-1] < _SMALL_FOR_LOGARITHM * peak
    if not spans_orders:
        return None
    least = max(lowest[-1], _LOGARITHM_DEPTH * small[-1])
    return 10 ** np.floor(np.log10(least)), 10 ** np.ceil(np.log10(highest.max()) - _DECADE_SLACK)


def _linear_ends(low: float, high: float) -> tuple[float, float]:
    """Round numbers that enclose these values, but for what a density may overshoot by."""
    size = max(abs(low), abs(high))
    if size < _ABSENT:
        return 0.0, 1.0
    if high - low < CONSTANT * size:
        low -= ROOM_AROUND_CONSTANT * size
        high += ROOM_AROUND_CONSTANT * size
    overshoot = MARGIN * (high - low)
    locator = MaxNLocator(10, steps=[1, 2, 2.5, 5, 10])
    ticks = locator.tick_values(low + overshoot, high - overshoot)
    return float(ticks[0]) + 0.0, float(ticks[-1])  # Adding 0.0 turns −0.0 into 0.0.
