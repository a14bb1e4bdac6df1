"""The error with which a step supplies brief data, relative to the dose itself."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..formulas.extrapolation import extrapolation
from ..physics.data.timeline import Timeline, just_after
from .options import HIGHEST_ORDER


class SourceError:
    """The error of the densities would pass a weak dose, and let those of many doses add up."""

    def __init__(self, timeline: Timeline) -> None:
        self.doses = timeline.doses()
        self._rates = lru_cache(4 * HIGHEST_ORDER)(self._rates_at)

    def __call__(self, times: Sequence[float]) -> float:
        """Of the BDF step to the first of these times that uses the others."""
        new, *past = times
        # A time of the past may be a switch, and what counts is the rate after it.
        earlier = [self._rates(just_after(time)) for time in past]
        misses = np.abs(self._rates(new) - extrapolation(new, past) @ earlier)
        return float(
            (new - past[0]) * misses.max(initial=0, where=np.isfinite(misses)) / len(times)
        )

    def _rates_at(self, time: float) -> np.ndarray:
        return np.concatenate([signal.shares(time) / duration for signal, duration in self.doses])
