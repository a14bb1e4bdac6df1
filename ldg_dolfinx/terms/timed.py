"""Data that may change with the time, for terms whose calls are replayed."""

from collections.abc import Callable

import numpy as np

from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..jit.tape import is_recording
from ..memo import latest
from .term import Point


class Timed[T]:
    """What `compute` makes of the settings, whose first is the time. It depends on what the
    `kernel` reads. The latest result is kept."""

    def __init__(
        self, compute: Callable[[np.ndarray], T], kernel: Kernel, physics: Physics
    ) -> None:
        self._compute, self._kernel, self._physics = compute, kernel, physics

    def at(self, time: float) -> T:
        variables = self._physics.variables if self._kernel.reads_variables else None
        return self._at(time if self._kernel.reads_time else 0.0, variables)

    def of(self, point: Point) -> T:
        """A tape gets the calls that compute it, unless it is steady."""
        if self._kernel.reads_time and is_recording():
            return self._compute(point.settings)
        return self.at(point.context.time)

    @latest
    def _at(self, time: float, _: np.ndarray | None) -> T:
        return self._compute(np.array([time], float))
