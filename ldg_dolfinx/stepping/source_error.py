"""The error with which a step supplies brief data, relative to the dose itself."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..formulas.extrapolation import extrapolation
from ..physics.data.timeline import Timeline, just_after
from .options import HIGHEST_ORDER

_TIMES_KEPT = 4 * HIGHEST_ORDER
"""The rates are kept for so many times, since the next steps ask for the same ones."""


class SourceError:
    """It estimates how well a step integrates the sources and fluxes that have brief features.

    The error of the densities alone would pass a weak dose, and let those of many doses add up.

    A *signal* is a factor of such a datum that depends on the time. Its *dose* is its size times
    the duration of its briefest feature, which is about what that feature supplies.

    doses: each such signal, with that duration. Do not call the object if there are none.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.doses = timeline.doses()
        self._rates = lru_cache(_TIMES_KEPT)(self._rates_at)

    def __call__(self, times: Sequence[float]) -> float:
        """The largest error of any dose, in a BDF step to the first time from the other times."""
        new, *past = times
        # A time of the past may be a switch, and what counts is the rate after it.
        past_rates = [self._rates(just_after(time)) for time in past]
        misses = np.abs(self._rates(new) - extrapolation(new, past) @ past_rates)
        largest_miss = misses.max(initial=0, where=np.isfinite(misses))
        # BDF's error is about dt / (order + 1) times the miss, and there are order + 1 times.
        return float((new - past[0]) * largest_miss / len(times))

    def _rates_at(self, time: float) -> np.ndarray:
        """The values of all signals at the places where they are watched, in doses per time."""
        return np.concatenate([signal.shares(time) / duration for signal, duration in self.doses])
