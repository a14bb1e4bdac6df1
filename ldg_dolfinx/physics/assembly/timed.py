"""Data that may change during a run, for terms whose calls are replayed.

Explicit stages do not run a term's Python. They replay a *tape* of the C calls that it made once,
so the calls that compute a datum which changes must be on that tape.
"""

from collections.abc import Callable

import numpy as np

from ...base.last_result import keeps_last_result
from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.tape import is_recording
from ...formulas.instant import Instant
from ..interfaces.term import Iterate


class Timed[T, *More]:
    """A datum that is computed anew only when its value may have changed.

    `compute(settings, *more)` gives it, from an instant's settings and any further arguments. It
    depends on the instant through the `kernel` alone.
    """

    def __init__(self, compute: Callable[[np.ndarray, *More], T], kernel: Kernel) -> None:
        self._compute = compute
        self._kernel = kernel

    def at(self, instant: Instant, *more: *More) -> T:
        """Return the datum at an instant."""
        return self._computed(self._kernel.relevant(instant), *more)

    def of(self, iterate: Iterate, *more: *More) -> T:
        """Return the datum for an iterate. If it can change, a tape gets the calls that make it."""
        if self._kernel.varies and is_recording():
            return self._compute(iterate.settings, *more)
        return self.at(iterate.context.instant, *more)

    @keeps_last_result
    def _computed(self, instant: Instant, *more: *More) -> T:
        return self._compute(instant.settings, *more)
