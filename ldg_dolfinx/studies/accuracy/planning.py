"""How much better the next pass is to be, and with which degree and tolerance in time."""

import math
from dataclasses import dataclass

import numpy as np

from .request import Level, modes

_MARGIN = 1.6
"""The last pass gets so many times the work that should just reach the accuracy. Falling short
would cost a further pass, which takes twice as much."""
_LEAST_GAIN = 1.7
"""With less, the distance between two passes says little about the error of either."""
_SURE_GAIN = 3.0
"""The least for the second pass, and for one whose error is mostly that of the steps. There the
distance must show what no estimate of the pass itself does."""
_MOST_GAIN = 32.0
"""A coarse pass says too little about where a still finer mesh needs its cells."""
_LEAP = 40.0
"""No pass is planned to take more times the work of the one before. Its error could not be
foreseen, and a pass in between costs little."""
_DOUBTFUL = 5.0
"""An error of so many times the pass's own estimate is mostly the lag of the pass before, and is
often far too high. A small gain finds out. On a line, a large one costs little more."""
_LAST_LEAP = 4.0
"""After a pass in between, the last one is to need about so many times its work. For a smooth
solution, it is to lower the error by this factor, which needs less."""
_IN_TIME = 0.3
"""The tolerance in time over the error that is planned. The steps then cause 3 to 30 % of that."""
_LOOSEST, _TIGHTEST = 3e-3, 1e-10
"""Of the tolerances. Above, error control is erratic. Below, round-off decides the steps."""
_LOWEST_ORDER = 1.8
"""About that of a sharp front. A lower one is mostly seen while a feature is still narrower than
the cells, and would make the next mesh far too fine."""
_AT_A_KINK, _IF_SMOOTH = 1.5, 8.0
"""What one more degree gains on the same mesh, and the most that is expected of it."""
UNRESOLVED = 0.5
"""A pass with a larger error has missed a feature, which only finer cells can catch."""
_BY_SIZE = 1.5
"""The work in a cell grows with this power of its unknowns, as measured in 2D and 3D."""
_DENSE = 2.0
"""In 3D, each degree beyond 2 costs so many times more still, for its implicit steps' blocks."""


@dataclass(frozen=True)
class PassPlan:
    """The next pass is to lower the error by the factor `by_degree` with its degree, and by the
    factor `by_mesh` with its mesh, if the error falls with the cells' widths to this `order`."""

    degree: int
    tolerance: float
    by_degree: float
    by_mesh: float
    order: float


def first_tolerance(accuracy: float) -> float:
    """The first pass is expected to be ten times worse than was asked, or more."""
    return min(10 * _IN_TIME * accuracy, _LOOSEST)


@dataclass(frozen=True)
class Errors:
    """Of a pass: the `likely` one of its worst quantity, its `own` estimate of that quantity's
    error in space, and the same for the `densities`. The first pass has not been `compared`."""

    likely: float
    own: float
    densities: float
    compared: bool = True


def plan(level: Level, errors: Errors, accuracy: float, degrees: tuple[int, int]) -> PassPlan:
    """After a pass on this level. The degree must rise to the first of the `degrees`, and may rise
    to the second."""
    order = _observed_order(level, errors.densities)
    rate = order / (level.layout.dimension + 1)  # of the error, in the work
    aim = accuracy / _MARGIN**rate
    is_in_space = errors.compared and errors.densities > level.tolerance
    least = _LEAST_GAIN if is_in_space else _SURE_GAIN
    needed = max(errors.likely / aim, least)
    gain = _gain(needed, rate)
    if errors.likely > _DOUBTFUL * errors.own and level.layout.dimension > 1:
        gain = min(gain, max(_SURE_GAIN, errors.own / aim))
    tolerance = _tolerance(level, errors, max(errors.likely / gain, aim), least)

    same = PassPlan(level.degree, tolerance, by_degree=1.0, by_mesh=gain, order=order)
    if level.degree >= max(degrees):
        return same
    raised = _with_higher_degree(same, errors.densities)
    with_same = _work_after(level, same, needed)
    pays = _work_after(level, raised, needed) < with_same and errors.densities < UNRESOLVED
    return raised if pays or level.degree < degrees[0] else same


def work(level: Level, cells: float, degree: int) -> float:
    """Of a pass with cells of the level's kind, in arbitrary units. The steps, or their stages or
    iterations, grow in number with the cells along an axis."""
    d = level.layout.dimension
    size = modes(d, degree, simplices=level.layout.of_simplices)
    blocks = _DENSE ** max(degree - 2, 0) if d == 3 else 1.0
    return cells ** (1 + 1 / d) * size**_BY_SIZE * blocks


def _gain(needed: float, rate: float) -> float:
    """Of the next pass, if the error falls with the work to the power `rate`."""
    most = min(_LEAP**rate, _MOST_GAIN)
    if needed <= most:
        return needed
    return min(needed / min(_LAST_LEAP**rate, _LAST_LEAP), most)


def _tolerance(level: Level, errors: Errors, planned: float, least_gain: float) -> float:
    """For a pass that is to have the `planned` error."""
    # A problem that amplifies the errors in space amplifies those of the steps too.
    amplification = max(errors.likely / (errors.own + level.tolerance / _IN_TIME), 1)
    return max(min(_IN_TIME * planned / amplification, level.tolerance / least_gain), _TIGHTEST)


def _with_higher_degree(same: PassPlan, error: float) -> PassPlan:
    """The modes of a smooth solution fall by a constant factor from one degree to the next, which
    the `error` shows."""
    by_degree, order = _AT_A_KINK, same.order
    if same.order > same.degree + 0.5:
        factor = max(error, 1e-300) ** (-1 / (same.degree + 1))
        by_degree, order = float(np.clip(factor, _AT_A_KINK, _IF_SMOOTH)), order + 1
    by_mesh = max(same.by_mesh / by_degree, 1)
    return PassPlan(same.degree + 1, same.tolerance, by_degree, by_mesh, order)


def _work_after(level: Level, step: PassPlan, needed: float) -> float:
    """Of the last pass, if the whole `needed` gain were made with the step's degree and order."""
    by_mesh = max(needed / step.by_degree, 1)
    cells = len(level.layout) * by_mesh ** (level.layout.dimension / step.order)
    return work(level, cells, step.degree)


def _observed_order(level: Level, own: float) -> float:
    """The order with which this pass's gain would have been foreseen, or at first the highest."""
    highest = level.degree + 1.0
    expected = level.expectation
    if not (expected and expected.error and own):
        return highest
    surplus = math.log(expected.error / own) / math.log(max(expected.by_mesh, _LEAST_GAIN))
    return float(np.clip(expected.order * (1 + surplus), _LOWEST_ORDER, highest))
