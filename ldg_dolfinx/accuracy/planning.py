"""How much better the next pass is to be, and with which degree and tolerance in time."""

import math
from dataclasses import dataclass

import numpy as np

from .request import Level

_MARGIN = 1.6
"""The last pass gets so many times the work that should just reach the accuracy. Falling short
would cost a further pass, which takes twice as much."""
_FIRST_GAIN, _LEAST_GAIN = 4.0, 1.7
"""The least of the second pass, and of each later one. With less, the distance between two passes
would not show an error that their own estimates miss."""
_MOST_GAIN = 32.0
"""A coarse pass says too little about where a still finer mesh needs its cells."""
_LEAP = 40.0
"""No pass is planned to take more times the work of the one before. Its error could not be
foreseen, and a pass in between costs little."""
_LAST_LEAP = 8.0
"""The last pass is planned to take so many times the work of the one before, or else to gain so
much."""
_IN_TIME = 0.2
"""The tolerance in time over the error that is planned. The steps then cause 2 to 20 % of that."""
_LOOSEST, _TIGHTEST = 3e-3, 1e-10
"""Of the tolerances. Above, error control is erratic. Below, round-off decides the steps."""
_LOWEST_ORDER = 1.8
"""About that of a sharp front. A lower one is mostly seen while a feature is still narrower than
the cells, and would make the next mesh far too fine."""
_FROM_DEGREE = 1.5, 8.0
"""The range of what one more degree gains on the same mesh: at a kink, and where all is smooth."""
_BY_SIZE = {1: 1.0, 2: 1.5, 3: 2.3}
"""By the dimension, the power of a cell's unknowns with which its work grows, as measured."""


@dataclass(frozen=True)
class Plan:
    """The next pass is to lower the error by the factor `by_degree` with its degree, and by the
    factor `by_mesh` with its mesh, if the error falls with the cells' widths to this `order`."""

    degree: int
    tolerance: float
    by_degree: float
    by_mesh: float
    order: float


def first_tolerance(accuracy: float) -> float:
    """The first pass is expected to be 15 times worse than was asked, or more."""
    return min(15 * _IN_TIME * accuracy, _LOOSEST)


@dataclass(frozen=True)
class Errors:
    """Of a pass: the `likely` one of its worst quantity, its `own` estimate of that quantity's
    error in space, and the same for the `densities`. The first pass has not been `compared`."""

    likely: float
    own: float
    densities: float
    compared: bool = True


def plan(level: Level, errors: Errors, accuracy: float, degrees: tuple[int, int]) -> Plan:
    """After a pass on this level. The degree must rise to the first of the `degrees`, and may rise
    to the second."""
    least = _LEAST_GAIN if errors.compared else _FIRST_GAIN
    order = _observed_order(level, errors.densities)
    rate = order / (level.layout.dimension + 1)
    aim = accuracy / _MARGIN**rate
    needed = max(errors.likely / aim, least)
    gain = _gain(needed, rate)
    planned = max(errors.likely / gain, aim)
    # A problem that amplifies the errors in space amplifies those of the steps too.
    amplification = max(errors.likely / (errors.own + level.tolerance / _IN_TIME), 1)
    tolerance = min(_IN_TIME * planned / amplification, level.tolerance / least)
    tolerance = max(tolerance, _TIGHTEST)
    same = Plan(level.degree, tolerance, 1.0, gain, order)
    if level.degree >= max(degrees):
        return same
    # The modes of a smooth solution fall by a constant factor from one degree to the next.
    smooth = order > level.degree + 0.5
    bonus = max(errors.densities, 1e-300) ** (-1 / (level.degree + 1)) * smooth
    bonus = float(np.clip(bonus, *_FROM_DEGREE))
    raised = Plan(
        level.degree + 1,
        tolerance,
        bonus,
        max(gain / bonus, 1),
        order + smooth,
    )
    with_same = _work_after(level, same.degree, needed, same.order)
    with_raised = _work_after(level, raised.degree, needed / bonus, raised.order)
    return raised if with_raised < with_same or level.degree < degrees[0] else same


def work(level: Level, cells: float, degree: int) -> float:
    """Of a pass with cells of the level's kind, in arbitrary units. The steps, or their stages or
    iterations, grow in number with the cells along an axis."""
    d = level.layout.dimension
    size = math.comb(degree + d, d) if level.layout.of_simplices else (degree + 1) ** d
    return cells ** (1 + 1 / d) * size ** _BY_SIZE[d]


def _gain(needed: float, rate: float) -> float:
    """Of the next pass, if the error falls with the work to the power `rate`."""
    most = min(_LEAP**rate, _MOST_GAIN)
    if needed <= most:
        return needed
    return min(needed / min(_LAST_LEAP**rate, _LAST_LEAP), most)


def _work_after(level: Level, degree: int, by_mesh: float, order: float) -> float:
    cells = len(level.layout) * max(by_mesh, 1) ** (level.layout.dimension / order)
    return work(level, cells, degree)


def _observed_order(level: Level, own: float) -> float:
    """The order with which this pass's gain would have been foreseen, or at first the highest."""
    highest = level.degree + 1.0
    if not ((expected := level.expectation) and own):
        return highest
    surplus = math.log(expected.error / own) / math.log(max(expected.by_mesh, _LEAST_GAIN))
    return float(np.clip(expected.order * (1 + surplus), _LOWEST_ORDER, highest))
