"""The Runge-Kutta-Chebyshev formula of order 2.

See Sommeijer, Shampine and Verwer, J. Comput. Appl. Math. 88, 1997. Its stages follow the
recurrence of the Chebyshev polynomials. With s of them it is stable for decay rates up to about
0.6 s²/h, so its work grows only with the root of the stiffness.

With Dⱼ the change of U up to stage j, Fⱼ the rate there and D₀ = 0, the stages are

    Dⱼ = of_last · Dⱼ₋₁ + of_second_last · Dⱼ₋₂ + h (of_last_rate · Fⱼ₋₁ + of_first_rate · F₀).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...formulas.compiling.native import Struct, load
from ...mesh.spaces.reductions import combine
from ...physics.interfaces.context import Context
from ...schemes.edge.rate import Rate
from .coupled_rate import CoupledRate

ORDER = 2
_DAMPING = 0.6
"""With this damping, each step takes a sixth off even the least damped stiff mode. With the
authors' 2/13, what a front stirs up lasts longer, and shortens the steps by more than their wider
stability gains."""
_FEWEST_STAGES = 2
_MOST_STAGES = 300
"""There are no more stages, since their round-off grows with the square of their number."""
_SQUARED_STAGES_PER_STIFFNESS = 1.5
"""The search for a stable formula starts from the root of this times the stiffness. That is never
too many stages, since s of them are stable up to less than 2s²/3."""
_ERROR_CONSTANT = 0.1
"""The relative error for exp(rate · t) is about this times (rate · h)³."""
_DEFECT_TO_ERROR = 0.8
"""The authors' factor from the defect of the trapezoidal rule to the error of a step."""


class Coefficients(NamedTuple):
    """The formula with some number of stages.

    table: a row for each stage, with the six numbers of a `Stage` in chebyshev.c.
    first_weight: the weight of the rate at the start in the result.
    stability_bound: it is stable while the step times the fastest rate of decay is below this.
    """

    table: np.ndarray
    first_weight: float
    stability_bound: float


@cache
def formula(stages: int) -> Coefficients:
    """The coefficients for so many stages. w0, w1, b and T are the authors' symbols.

    T, its derivatives and b are indexed by the degree, from 0 to `stages`.
    """
    w0 = 1 + _DAMPING / stages**2
    T, dT, ddT = _polynomials(stages, w0)
    w1 = dT[-1] / ddT[-1]
    b = np.pad(ddT[2:] / dT[2:] ** 2, (2, 0), "edge")  # b₀ = b₁ = b₂

    # Row j − 1 is that of stage j. The names are views of the columns.
    table = np.zeros((stages, 6))
    of_last, of_second_last, of_last_rate, of_first_rate, times, weights = table.T
    of_last[1:] = 2 * w0 * b[2:] / b[1:-1]
    of_second_last[1:] = -b[2:] / b[:-2]
    of_last_rate[1:] = 2 * w1 * b[2:] / b[1:-1]
    of_first_rate[0] = b[1] * w1
    of_first_rate[1:] = -(1 - b[1:-1] * T[1:-1]) * of_last_rate[1:]
    times[:] = w1 * b[1:] * dT[1:]

    # The result is also h Σ weightⱼ Fⱼ, and the balances of mass are integrated with those weights.
    # `influence` is the derivative of the last D by each row's D, by the recurrence run backwards.
    influence = np.zeros(stages)
    influence[-1] = 1
    for row in range(stages - 1, 0, -1):
        influence[row - 1] += of_last[row] * influence[row]
        if row > 1:
            influence[row - 2] += of_second_last[row] * influence[row]
    weights[:-1] = influence[1:] * of_last_rate[1:]
    return Coefficients(
        table=table,
        first_weight=float(influence @ of_first_rate),
        stability_bound=float((1 + w0) / w1),
    )


def _polynomials(degree: int, x: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Chebyshev polynomials up to this degree at x, and their first and second derivatives."""
    T, dT, ddT = np.zeros((3, degree + 1))
    T[0] = 1
    T[1] = x
    dT[1] = 1
    for j in range(2, degree + 1):
        T[j] = 2 * x * T[j - 1] - T[j - 2]
        dT[j] = 2 * x * dT[j - 1] - dT[j - 2] + 2 * T[j - 1]
        ddT[j] = 2 * x * ddT[j - 1] - ddT[j - 2] + 4 * dT[j - 1]
    return T, dT, ddT


def stages_for(stiffness: float) -> int:
    """The fewest stages that are stable, if the step times the fastest rate of decay is this."""
    stages = max(_FEWEST_STAGES, int(math.sqrt(_SQUARED_STAGES_PER_STIFFNESS * stiffness)))
    while formula(stages).stability_bound < stiffness:
        stages += 1
    return stages


def longest_step(radius: float) -> float:
    """The longest step that can be stable at this spectral radius, or 0 if that is not finite."""
    if not math.isfinite(radius):
        return 0.0
    return formula(_MOST_STAGES).stability_bound / radius if radius else math.inf


def accurate_step(tolerance: float) -> float:
    """The step in which exp(t) gets this relative error. For exp(rate · t), divide by the rate."""
    return float((tolerance / _ERROR_CONSTANT) ** (1 / (ORDER + 1)))


class Slope(NamedTuple):
    """The moments at some time, and how they change there.

    U, rate: the moments and dU/dt, in any one shape.
    sums: those of the `Rate`, as a flat vector. `Rate.supplied` turns them into the masses that are
        added per time.
    """

    U: np.ndarray
    rate: np.ndarray
    sums: np.ndarray


class Chebyshev:
    """It applies the formula to a `Rate`. All ranks call each method together.

    evaluations: the number of evaluations of the rate so far.
    """

    def __init__(self, rate: Rate | CoupledRate, U: np.ndarray, context: Context) -> None:
        self.evaluations = 0
        self._rate = rate
        self._work = np.empty(U.shape)
        self._change = np.empty(U.shape)
        self._library = load(__file__, "chebyshev.c")
        self.follow(U, context)

    def follow(self, U: np.ndarray, context: Context) -> None:
        """Use this context from now on.

        It evaluates the rate at the moments U, and records the calls to C as a *tape*. All further
        evaluations replay that.
        """
        rate = self._rate
        tape = rate.record(U, context)
        self._record = Struct(  # The `Rate` of chebyshev.c.
            U.size,
            rate.sums.size,
            tape.record(),
            rate.U,
            rate.clock,
            rate.value,
            rate.sums,
        )

    def slope(self, time: float, U: np.ndarray) -> Slope:
        """Evaluate the rate at this time and at the moments U."""
        self._library.evaluate_at(self._record, time, U)
        self.evaluations += 1
        return Slope(U, self._rate.value.reshape(U.shape).copy(), self._rate.sums.flatten())

    def take_stages(
        self, start: Slope, time: float, end: float, radius: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step from `time` to `end`. Return the moments, and the integral of the rate's sums.

        No rate of decay may exceed `radius`.
        """
        h = end - time
        table, first_weight, _ = formula(stages_for(h * radius))
        sums = h * first_weight * start.sums
        self._library.take_stages(
            self._record,
            len(table),
            table,
            time,
            h,
            start.U,
            start.rate,
            self._change,
            self._work,
            sums,
        )
        self.evaluations += len(table) - 1
        return self._rate.U.reshape(start.U.shape).copy(), sums

    def slope_and_error(
        self, start: Slope, U: np.ndarray, time: float, end: float
    ) -> tuple[Slope, np.ndarray]:
        """The slope at the end of the last `take_stages`, and the estimated error of its moments.

        U is its result after any mending. The estimate is the defect of the trapezoidal rule.
        """
        slope = self.slope(end, U)
        half = (end - time) / 2
        weights = _DEFECT_TO_ERROR * np.array([half, half, -1])
        return slope, combine(weights, [start.rate, slope.rate, self._change])
