"""How much better the next pass is to be, and with which degree and tolerance in time.

A *gain* is the factor by which the error falls from one pass to the next.
"""

import math
from dataclasses import dataclass

import numpy as np

from .request import Level, modes_per_cell

UNRESOLVED = 0.5
"""A pass with a larger error has missed a feature, which only finer cells can catch."""

_SPARE_WORK = 1.6
"""The last pass gets so many times the work that should just reach the accuracy. Falling short
would cost a further pass, which takes twice as much."""
_LEAST_GAIN = 1.7
"""The least gain that is planned. With less, the distance between two passes says little about the
error of either."""
_SURE_GAIN = 3.0
"""The least gain of the second pass, and after one whose error is mostly that of the steps. There
the distance must show what no estimate of the pass itself does."""
_MOST_GAIN = 32.0
"""The largest gain that is planned. A coarse pass says too little about where a still finer mesh
needs its cells."""
_LEAP = 40.0
"""No pass is planned to take more than so many times the work of the one before. Its error could
not be foreseen, and a pass in between costs little."""
_LAST_LEAP = 4.0
"""After a pass in between, the last one is to need about so many times its work. For a smooth
solution, it is to lower the error by this factor, which needs less."""
_DOUBTFUL = 5.0
"""An error of so many times the pass's own estimate stems mostly from what the pass before had
built up over time, and is often far too high. So only a small gain is planned, which finds out. On
a line that is not done, since a large gain costs little more there."""

_TOLERANCE_PER_ERROR = 0.3
"""The tolerance in time over the error that is planned. The steps then cause 3 to 30 % of that."""
_FIRST_ERROR = 10
"""The first pass is expected to have so many times the error that was asked for, or more."""
_LOOSEST_TOLERANCE = 3e-3
"""The largest tolerance in time. Above it, error control is erratic."""
_TIGHTEST_TOLERANCE = 1e-10
"""The smallest one. Below it, round-off decides the steps."""

_LOWEST_ORDER = 1.8
"""The lowest order that is believed, about that of a sharp front. A lower one is mostly seen while
a feature is still narrower than the cells, and would make the next mesh far too fine."""
_GAIN_OF_DEGREE_AT_KINK = 1.5
"""What one more degree gains on the same mesh if the solution is not smooth."""
_MOST_GAIN_OF_DEGREE = 8.0
"""The most that is expected of one more degree if the solution is smooth."""

_WORK_BY_MODES = 1.5
"""The work in a cell grows with this power of its unknowns, as measured in 2D and 3D."""
_WORK_OF_BLOCKS = 2.0
"""In 3D, each degree beyond 2 costs so many times more still, for its implicit steps' blocks."""


@dataclass(frozen=True)
class PassPlan:
    """The plan for the next pass, before its mesh is made.

    tolerance: its tolerance in time.
    by_degree, by_mesh: the gains that its degree and its mesh are to bring.
    order: the power of the cells' widths with which the error is taken to fall.
    """

    degree: int
    tolerance: float
    by_degree: float
    by_mesh: float
    order: float


@dataclass(frozen=True)
class PassErrors:
    """The relative errors of a complete pass, by which the next is planned.

    likely: the likely error of its worst quantity.
    in_space: its own estimate of that quantity's error in space.
    densities: the same for the densities.
    compared: whether there was a pass before it to compare it with.
    """

    likely: float
    in_space: float
    densities: float
    compared: bool = True


def first_tolerance(accuracy: float) -> float:
    """The tolerance in time of the first pass."""
    return min(_FIRST_ERROR * _TOLERANCE_PER_ERROR * accuracy, _LOOSEST_TOLERANCE)


def plan_pass(
    level: Level, errors: PassErrors, accuracy: float, *, least_degree: int, highest_degree: int
) -> PassPlan:
    """Plan the pass that follows one with these errors on this level.

    The degree rises by one if it is below `least_degree`, or if that saves work and it is below
    `highest_degree`.
    """
    dimension = level.layout.dimension
    order = _observed_order(level, errors.densities)
    rate = order / (dimension + 1)  # The error falls with this power of the work.
    target = accuracy / _SPARE_WORK**rate
    is_mostly_in_space = errors.compared and errors.densities > level.tolerance
    least_gain = _LEAST_GAIN if is_mostly_in_space else _SURE_GAIN
    needed_gain = max(errors.likely / target, least_gain)
    gain = _gain_of_next_pass(needed_gain, rate)
    if errors.likely > _DOUBTFUL * errors.in_space and dimension > 1:
        gain = min(gain, max(_SURE_GAIN, errors.in_space / target))
    planned_error = max(errors.likely / gain, target)
    tolerance = _tolerance(level, errors, planned_error, least_gain)

    same_degree = PassPlan(level.degree, tolerance, by_degree=1.0, by_mesh=gain, order=order)
    if level.degree >= max(least_degree, highest_degree):
        return same_degree
    higher_degree = _with_higher_degree(same_degree, errors.densities)
    work_with_same = _work_of_last_pass(level, same_degree, needed_gain)
    work_with_higher = _work_of_last_pass(level, higher_degree, needed_gain)
    pays = work_with_higher < work_with_same and errors.densities < UNRESOLVED
    return higher_degree if pays or level.degree < least_degree else same_degree


def work(level: Level, cells: float, degree: int) -> float:
    """The work of a pass with so many cells of the level's kind, in arbitrary units.

    The steps, or their stages or iterations, grow in number with the cells along an axis.
    """
    dimension = level.layout.dimension
    modes = modes_per_cell(dimension, degree, simplices=level.layout.of_simplices)
    of_blocks = _WORK_OF_BLOCKS ** max(degree - 2, 0) if dimension == 3 else 1.0
    return cells ** (1 + 1 / dimension) * modes**_WORK_BY_MODES * of_blocks


def _gain_of_next_pass(needed_gain: float, rate: float) -> float:
    """All of the needed gain, or that of a pass in between if it is too large for one.

    The error falls with the work to the power `rate`.
    """
    largest = min(_LEAP**rate, _MOST_GAIN)
    if needed_gain <= largest:
        return needed_gain
    of_last_pass = min(_LAST_LEAP**rate, _LAST_LEAP)
    return min(needed_gain / of_last_pass, largest)


def _tolerance(level: Level, errors: PassErrors, planned_error: float, least_gain: float) -> float:
    """The tolerance in time for a pass that is to have the planned error."""
    # A problem that amplifies the errors in space amplifies those of the steps too.
    unamplified = errors.in_space + level.tolerance / _TOLERANCE_PER_ERROR
    amplification = max(errors.likely / unamplified, 1)
    wanted = _TOLERANCE_PER_ERROR * planned_error / amplification
    return max(min(wanted, level.tolerance / least_gain), _TIGHTEST_TOLERANCE)


def _with_higher_degree(plan: PassPlan, error: float) -> PassPlan:
    """The plan that makes the same gain with one more degree, and less refinement.

    The modes of a smooth solution fall by a constant factor from one degree to the next, which the
    densities' `error` shows.
    """
    is_smooth = plan.order > plan.degree + 0.5  # A smooth solution has the order degree + 1.
    if is_smooth:
        decay = max(error, 1e-300) ** (-1 / (plan.degree + 1))
        by_degree = float(np.clip(decay, _GAIN_OF_DEGREE_AT_KINK, _MOST_GAIN_OF_DEGREE))
    else:
        by_degree = _GAIN_OF_DEGREE_AT_KINK
    return PassPlan(
        degree=plan.degree + 1,
        tolerance=plan.tolerance,
        by_degree=by_degree,
        by_mesh=max(plan.by_mesh / by_degree, 1),
        order=plan.order + 1 if is_smooth else plan.order,
    )


def _work_of_last_pass(level: Level, plan: PassPlan, needed_gain: float) -> float:
    """The work of the last pass, if all the needed gain came with the plan's degree and order."""
    by_mesh = max(needed_gain / plan.by_degree, 1)
    cells = len(level.layout) * by_mesh ** (level.layout.dimension / plan.order)
    return work(level, cells, plan.degree)


def _observed_order(level: Level, error: float) -> float:
    """The order in the cells' widths that the pass has shown, by its own estimate `error`.

    The planned order is scaled by the logarithm of the gain that the mesh has brought, over that of
    the gain that was expected of it. If nothing was expected, the order is degree + 1.
    """
    highest = level.degree + 1.0
    expected = level.expectation
    if not (expected and expected.error and error):
        return highest
    surplus = math.log(expected.error / error) / math.log(max(expected.by_mesh, _LEAST_GAIN))
    return float(np.clip(expected.order * (1 + surplus), _LOWEST_ORDER, highest))
