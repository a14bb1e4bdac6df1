"""Data that may change during a run, for terms whose calls are replayed."""

from collections.abc import Callable

import numpy as np

from ...base.last_result import keeps_last_result
from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.tape import is_recording
from ...formulas.instant import Instant
from ..interfaces.term import Iterate


class Timed[T, *More]:
    """What `compute` makes of the settings of an instant and of any `more` arguments, by
    means of the `kernel`."""

    def __init__(self, compute: Callable[[np.ndarray, *More], T], kernel: Kernel) -> None:
        self._compute, self._kernel = compute, kernel

    def at(self, instant: Instant, *more: *More) -> T:
        return self._computed(self._kernel.relevant(instant), *more)

    def of(self, point: Iterate, *more: *More) -> T:
        """Its value for an iterate. A tape gets the calls that compute it, unless it is steady."""
        if self._kernel.varies and is_recording():
            return self._compute(point.settings, *more)
        return self.at(point.context.instant, *more)

    @keeps_last_result
    def _computed(self, instant: Instant, *more: *More) -> T:
        return self._compute(instant.settings, *more)
