"""The Runge-Kutta-Chebyshev formula of order 2 (Sommeijer, Shampine and Verwer, J. Comput. Appl.
Math. 88, 1997).

Its stages follow the recurrence of the Chebyshev polynomials. With s of them it is stable for
decay rates up to about 0.6 s²/h, so its work grows only with the root of the stiffness.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...formulas.compiling.native import Struct, load
from ...mesh.spaces.reductions import combine
from ...physics.interfaces.context import Context
from ...schemes.edge.rate import Rate

ORDER = 2
_DAMPING = 0.6
"""Each step takes a sixth off even the least damped stiff mode. With the authors' 2/13, what a
front stirs up lasts longer, and shortens the steps by more than their wider stability gains."""
_MOST_STAGES = 300
"""Their round-off grows with the square of their number."""
_ERROR_CONSTANT = 0.1
"""The relative error for exp(rate · t) is about this times (rate · h)³."""
_DEFECT_TO_ERROR = 0.8
"""The authors' factor from the defect of the trapezoidal rule to the error of a step."""


class Coefficients(NamedTuple):
    """`table` has a `Stage` of chebyshev.c in each row, and `first_weight` is that of the rate at
    the start. It is stable while the step times the fastest rate of decay is below `bound`."""

    table: np.ndarray
    first_weight: float
    bound: float


@cache
def formula(stages: int) -> Coefficients:
    w0 = 1 + _DAMPING / stages**2
    T, slope, bend = np.zeros((3, stages + 1))  # the polynomials and their derivatives at w0
    T[:2], slope[1] = (1, w0), 1
    for j in range(2, stages + 1):
        T[j] = 2 * w0 * T[j - 1] - T[j - 2]
        slope[j] = 2 * w0 * slope[j - 1] - slope[j - 2] + 2 * T[j - 1]
        bend[j] = 2 * w0 * bend[j - 1] - bend[j - 2] + 4 * slope[j - 1]
    w1 = slope[-1] / bend[-1]
    b = np.pad(bend[2:] / slope[2:] ** 2, (2, 0), "edge")

    table = np.zeros((stages, 6))
    of_last, of_second_last, of_last_rate, of_first_rate, times, weights = table.T
    of_last[1:], of_second_last[1:] = 2 * w0 * b[2:] / b[1:-1], -b[2:] / b[:-2]
    of_last_rate[1:] = 2 * w1 * b[2:] / b[1:-1]
    of_first_rate[:] = b[1] * w1, *(-(1 - b[1:-1] * T[1:-1]) * of_last_rate[1:])
    times[:] = w1 * b[1:] * slope[1:]
    # What a unit in each stage adds to the last one, by the recurrence run backwards.
    influence = np.zeros(stages + 1)
    influence[stages - 1] = 1
    for j in range(stages - 1, 0, -1):
        influence[j - 1] += of_last[j] * influence[j]
        if j > 1:
            influence[j - 2] += of_second_last[j] * influence[j]
    weights[:-1] = influence[1:stages] * of_last_rate[1:]
    return Coefficients(table, float(influence[:stages] @ of_first_rate), float((1 + w0) / w1))


def stages_for(stiffness: float) -> int:
    """The fewest that are stable, for a step of this many times the fastest decay's time."""
    stages = max(2, int(math.sqrt(1.5 * stiffness)))
    while formula(stages).bound < stiffness:
        stages += 1
    return stages


def longest_step(radius: float) -> float:
    """That can be stable where the fastest decay has this rate. It is 0 if that is not finite."""
    if not math.isfinite(radius):
        return 0.0
    return formula(_MOST_STAGES).bound / radius if radius else math.inf


def reach(tolerance: float) -> float:
    """The step times the rate with which an exponential has this relative error."""
    return float((tolerance / _ERROR_CONSTANT) ** (1 / (ORDER + 1)))


class Slope(NamedTuple):
    """The moments U at some time, with dU/dt and the `sums` of its `Rate`."""

    U: np.ndarray
    rate: np.ndarray
    sums: np.ndarray


class Chebyshev:
    """Steps for a `rate` in one context. It counts its `evaluations`."""

    def __init__(self, rate: Rate, U: np.ndarray, context: Context) -> None:
        self._rate, self._work, self.evaluations = rate, np.empty(U.shape), 0
        self._change = np.empty(U.shape)
        self._library = load(__file__, "chebyshev.c")
        self.follow(U, context)

    def follow(self, U: np.ndarray, context: Context) -> None:
        """Go on in another context."""
        rate, tape = self._rate, self._rate.record(U, context)
        self._record = Struct(
            U.size, rate.sums.size, tape, rate.U, rate.clock, rate.value, rate.sums
        )

    def slope(self, time: float, U: np.ndarray) -> Slope:
        self._library.evaluate_at(self._record, time, U)
        self.evaluations += 1
        return Slope(U, self._rate.value.copy(), self._rate.sums.copy())

    def stages(
        self, start: Slope, time: float, end: float, radius: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The moments after a step from `time` to `end`, and the integral of the rate's sums.

        No rate of decay may exceed `radius`.
        """
        h = end - time
        table, first_weight, _ = formula(stages_for(h * radius))
        sums = h * first_weight * start.sums
        self._library.take_stages(
            *(self._record, len(table), table, time, h),
            *(start.U, start.rate, self._change, self._work, sums),
        )
        self.evaluations += len(table) - 1
        return self._rate.U.copy(), sums

    def concluded(
        self, start: Slope, U: np.ndarray, time: float, end: float
    ) -> tuple[Slope, np.ndarray]:
        """For the last `stages`, whose result has been mended to U: its slope, and its error."""
        slope, half = self.slope(end, U), (end - time) / 2
        weights = _DEFECT_TO_ERROR * np.array([half, half, -1])
        return slope, combine(weights, [start.rate, slope.rate, self._change])
