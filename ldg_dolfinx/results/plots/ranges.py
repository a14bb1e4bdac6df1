"""The ranges over which densities are drawn."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...base.thresholds import MARGIN, NEGLIGIBLE
from ..files.frames import Frames

_VACUUM = 1e-25
"""Of the peak. Less is the floor of an empty cell, of which a logarithm shows nothing."""
_SHARE = 5
"""Per cent of the points. Fewer small values are those beside a wall."""


class Range(NamedTuple):
    """Round ends. `orders` are those of a logarithmic scale, if the density spans several."""

    linear: tuple[float, float]
    orders: tuple[float, float] | None


def ranges(frames: Frames, indices: list[int]) -> list[Range]:
    """By name, for these times together. The last of them decides about logarithms."""
    ends = np.array([np.nanpercentile(frames.values(k), [0, _SHARE, 100], axis=1) for k in indices])
    found = []
    for name, (lowest, small, highest) in zip(frames.names, ends.transpose(2, 1, 0), strict=True):
        orders, peak = None, highest[-1]
        if (
            name in frames.species
            and lowest[-1] >= 0
            and _VACUUM * peak < small[-1] < NEGLIGIBLE * peak
        ):
            least = max(lowest[-1], NEGLIGIBLE * small[-1])
            orders = 10 ** np.floor(np.log10(least)), 10 ** np.ceil(np.log10(highest.max()) - 1e-3)
        found.append(Range(_rounded(lowest.min(), highest.max()), orders))
    return found


def _rounded(low: float, high: float) -> tuple[float, float]:
    size = max(abs(low), abs(high))
    if size < 1e-60:  # a species that is absent
        return 0.0, 1.0
    if high - low < 1e-6 * size:  # else round-off would fill the picture
        low, high = low - 0.1 * size, high + 0.1 * size
    spare = MARGIN * (high - low)  # what a density may overshoot by
    ticks = MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(low + spare, high - spare)
    return float(ticks[0]) + 0.0, float(ticks[-1])
