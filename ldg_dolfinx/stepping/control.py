"""Choosing the length and the order of the next step, and the tolerances of the solves in it.

There is a `Controller` for each value of the option `control`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from ..base.thresholds import ROUND_OFF
from ..mesh.spaces.reductions import combine
from ..newton.options import DefaultTolerance, Solver
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.state import History, Plan, State
from ..physics.scales.convergence import Tolerances
from ..physics.scales.norm import Norm
from . import formulas
from .options import HIGHEST_ORDER, Time
from .source_error import SourceError

# The tolerances.
_LOCAL_SHARE = 0.15
"""The share of the tolerance that one step of the highest order may use. The final error is then
near the whole."""
_PER_CENT = 100
"""It turns the tolerance into per cent. Below 1 per cent, lower orders get a smaller share."""
_LEAST_LOCAL_TOLERANCE = 10 * ROUND_OFF
"""No step is asked for a smaller error, which its estimate could not resolve."""
_LOOSE_SHARE = 0.2
"""The share of a step's allowed error that an early stop of Newton's method may leave. More would
show as noise in the estimate of the error."""
_TIGHT_SHARE = 0.03
"""The share that a full solve may leave. Its errors add up in the masses."""

# The steps under error control.
_FIRST_ERROR_DIVISOR = 100
"""The first step is to have the tolerance over this as its error, if the time scale is right."""
SAFETY = 0.85
"""The share that is taken of the step that would just meet the tolerance. About one step in twenty
is then rejected."""
_WORTHWHILE_GROWTH = 1.15
"""A step grows by at least this factor, since a smaller gain is not worth a new Jacobian."""
_LARGEST_GROWTH = {1: 4.0, 2: 2.0, 3: 1.6, 4: 1.5, 5: 1.4}
"""By order, the most that a step grows. High orders are unstable if the steps keep growing fast."""
_GAIN_FOR_LOWER_ORDER = 1.05
_GAIN_FOR_HIGHER_ORDER = 1.1
"""The order changes only if that makes the step so many times longer, lest it flutter."""
_DEEPEST_CUT = 0.1
_MILDEST_CUT = 0.8
"""The range of factors on a step with too large an error, whose estimate is not to be trusted."""
TINY = 1e-300
"""It stands in for 0 in a divisor or under a logarithm."""

# The steps under the other controls.
_FIRST_STEP = 1e-4
"""The first step as a share of the time scale, unless one is given. Growing from there takes a
dozen steps."""
_PAPERS_GROWTH = 1.1
_PAPERS_SHRINK = 0.2
"""The factors of the paper's rule, after a success and after a failure."""
_STEADY_CHANGE = 0.3
"""The relative change that a step towards a steady state aims at. Newton's method manages it."""
_LEAST_STEADY_GROWTH = 1.2
_LARGEST_STEADY_GROWTH = 4.0
"""The range of factors between such steps. They grow even while a front crosses the mesh."""


class Trial(NamedTuple):
    """A step that has been solved, and that the controller is to judge.

    new: its result, with its length and its order.
    past: the earlier states from which its error is estimated, newest first. In a step without a
        history, the first of them is the result of a step of half the length.
    history: the history from which it has set out.
    is_brief: whether it is so short that a species may appear or die out with any relative error.
        See `step_lengths.longest_brief_step`.
    """

    new: State
    past: Sequence[State]
    history: History
    is_brief: bool


class Controller(ABC):
    """It accepts or rejects each step, and plans the next. All ranks call each method together.

    shrink_factor: the factor on a step in which a solve has failed. The default is CVODE's.
    estimates_error: whether `review` estimates the error, which takes at least two past states.
    """

    shrink_factor = 0.25
    estimates_error = False

    def __init__(
        self, options: Time, norm: Norm, source_error: SourceError, effects: Sequence[Effect]
    ) -> None:
        assert options.order is not None
        self._options = options
        self._order = options.order
        self._norm = norm
        self._source_error = source_error
        self._effects = effects

    def first_plan(self, time_scale: float) -> Plan:
        """The plan for the first step of a problem with this time scale."""
        return Plan(self._options.step or _FIRST_STEP * time_scale, self._order)

    def restarted(self, plan: Plan) -> Plan:
        """The plan for a step that has lost its history, at a switch or a corner of the data."""
        return plan

    @abstractmethod
    def review(self, plan: Plan, trial: Trial) -> tuple[bool, Plan]:
        """Whether to accept the step that had this `plan`, and the plan for the next attempt."""


class FixedController(Controller):
    """Steps of the user's length. One that fails is halved, and the next ones are doubled back."""

    shrink_factor = 0.5  # Halved steps stay on the grid of the whole ones.

    def review(self, plan: Plan, trial: Trial) -> tuple[bool, Plan]:
        dt = min(2 * plan.dt, self._options.step or math.inf)
        return True, Plan(dt, self._order, plan.held)


class GrowthController(Controller):
    """The paper's rule: a step grows by a fixed factor after each success."""

    shrink_factor = _PAPERS_SHRINK

    def review(self, plan: Plan, trial: Trial) -> tuple[bool, Plan]:
        return True, Plan(_PAPERS_GROWTH * plan.dt, self._order, plan.held)


class SteadyController(Controller):
    """Steps that grow as fast as the change per step allows, heedless of accuracy in time."""

    def review(self, plan: Plan, trial: Trial) -> tuple[bool, Plan]:
        change = self._norm.of_change(trial.new.U - trial.past[0].U, trial.new, trial.history)
        wanted = _STEADY_CHANGE / change if change else math.inf
        growth = _clipped(wanted, _LEAST_STEADY_GROWTH, _LARGEST_STEADY_GROWTH)
        return True, Plan(plan.dt * growth, self._order, plan.held)


class ErrorController(Controller):
    """The length and the order with which the estimated error of ρ meets the tolerance.

    The *ratio* of an order is the factor by which the step could have been longer with that order,
    and would just have met the tolerance. The option `order` is the highest that is taken.
    """

    estimates_error = True

    def __init__(
        self, options: Time, norm: Norm, source_error: SourceError, effects: Sequence[Effect]
    ) -> None:
        super().__init__(options, norm, source_error, effects)
        self._tolerance = local_tolerance(options)

    def first_plan(self, time_scale: float) -> Plan:
        """Plan a step of backward Euler, whose relative error is about (dt / time scale)²."""
        guess = math.sqrt(self._tolerance / _FIRST_ERROR_DIVISOR) * time_scale
        return Plan(self._options.step or guess, 1)

    def restarted(self, plan: Plan) -> Plan:
        return Plan(plan.dt, 1)

    def review(self, plan: Plan, trial: Trial) -> tuple[bool, Plan]:
        """Accept the step if its own order's ratio is at least 1. Then choose among the orders."""
        order, dt = trial.new.order, trial.new.dt
        ratios = self._ratios(trial, self._candidate_orders(plan, trial))
        is_accepted = ratios[order] >= 1
        if order - 1 in ratios:
            ratios[order - 1] *= 1 / _GAIN_FOR_LOWER_ORDER
        if order + 1 in ratios:
            ratios[order + 1] *= 1 / _GAIN_FOR_HIGHER_ORDER
            if not is_accepted:  # A rejected step never raises the order.
                del ratios[order + 1]

        # Whether a time to land on, or `max_step`, has limited the step, and not its error.
        was_cut_short = dt * _WORTHWHILE_GROWTH < plan.dt or plan.dt == self._options.max_step
        best = _best_order(ratios, is_held_back=is_accepted and was_cut_short)
        if best == order:
            steps_at_order = plan.held + 1 if is_accepted else plan.held
        elif best > order:
            steps_at_order = order  # One more step then lets the order rise again.
        else:
            steps_at_order = 0

        ratio = SAFETY * ratios[best]
        if is_accepted:
            next_dt = _length_after_acceptance(dt, plan.dt, ratio, best)
        else:
            next_dt = dt * cut_after_rejection(ratio)
        return is_accepted, Plan(next_dt, best, steps_at_order)

    def _candidate_orders(self, plan: Plan, trial: Trial) -> list[int]:
        """The step's own order, and then those of its neighbours that the next step may have."""
        order = trial.new.order
        orders = [order]
        if order > 1:
            orders.append(order - 1)
        has_settled = plan.held >= order
        has_states_for_higher = len(trial.past) > order + 1
        if order < self._order and has_settled and has_states_for_higher:
            orders.append(order + 1)
        return orders

    def _ratios(self, trial: Trial, orders: list[int]) -> dict[int, float]:
        """The ratio of each of these orders, from the largest of the estimates of its error."""
        new, history = trial.new, trial.history
        states = [new, *trial.past]
        times = tuple([state.time for state in trial.past])
        weights = formulas.error_weights(new.time, times, orders)
        # The errors of the moments, as (order, owned cell, species, basis function).
        estimates = combine(weights, [state.U for state in states])
        U_before_brief_step = history.state.U if trial.is_brief else None
        errors = self._norm.of_errors(
            estimates, new, history, self._norm.weights(new), U_before_brief_step
        )
        for effect in self._effects:
            of_effect = effect.relative_changes(weights, states, is_brief=trial.is_brief)
            errors = list(map(max, errors, of_effect.tolist()))

        ratios = {}
        for order, error in zip(orders, errors, strict=True):
            # A density that is too small for the norm may grow as exp(growth · t). This is the
            # relative error of BDF for that function.
            error = max(error, (new.growth * new.dt) ** (order + 1) / (order + 1))
            if self._source_error.doses:
                error = max(error, self._source_error([new.time, *times[:order]]))
            ratios[order] = float(self._tolerance / max(error, TINY)) ** (1 / (order + 1))
        return ratios


CONTROLLERS: dict[str, type[Controller]] = {
    "fixed": FixedController,
    "growth": GrowthController,
    "steady": SteadyController,
    "error": ErrorController,
}


def _best_order(ratios: dict[int, float], *, is_held_back: bool) -> int:
    """The order that allows the longest step. Of equal ones, the first is taken.

    Where output times or `max_step` hold the steps back, an order can gain only accuracy. The one
    with the least error is then taken, which is that with the largest ratio to the power order + 1.
    """

    def merit(order: int) -> float:
        power = order + 1 if is_held_back else 1
        return power * math.log(ratios[order] or TINY)

    return max(ratios, key=merit)


def _length_after_acceptance(dt: float, planned_dt: float, ratio: float, order: int) -> float:
    """The length of the step after one of `dt`, which could have been `ratio` times as long."""
    if ratio > _WORTHWHILE_GROWTH:
        longer = dt * min(ratio, _LARGEST_GROWTH[order])
        # After a step that was cut short to land on a time, the planned length may return at once.
        return max(planned_dt, longer) if ratio * dt > planned_dt else longer
    return dt * min(ratio, 1)


def cut_after_rejection(ratio: float) -> float:
    """The factor on a rejected step whose error asks for this `ratio`, which may be NaN."""
    return _clipped(ratio, _DEEPEST_CUT, _MILDEST_CUT)


def _clipped(value: float, lowest: float, highest: float) -> float:
    """The nearest value in that range. NaN gives the lowest."""
    return min(max(lowest, value), highest)


def local_tolerance(options: Time, order: int | None = None) -> float:
    """The error allowed in one step of this `order`, or else of the highest in the options.

    The final error of order 5 follows the tolerance closely. A lower order takes more steps, whose
    errors add up, and the more so the smaller the tolerance is. So below a tolerance of one per
    cent, each of its steps is allowed less, by a power of the tolerance that is 0 at order 5.
    """
    assert options.tolerance and options.order
    exponent = 1 / (order or options.order) - 1 / HIGHEST_ORDER
    factor = min(_PER_CENT * options.tolerance, 1) ** exponent
    return max(_LOCAL_SHARE * factor * options.tolerance, _LEAST_LOCAL_TOLERANCE)


def tolerances(time: Time, solver: Solver) -> Tolerances:
    """The tolerances of Newton's method: a tight one, and a loose one at which it may stop early.

    The loose one is 0, which means none, unless the control is "error" and the user has given the
    solver no tolerance.
    """
    tight = float(solver.tolerance)
    if time.control != "error":
        return Tolerances(tight, 0.0)
    local = local_tolerance(time)
    tight = min(tight, max(_TIGHT_SHARE * local, ROUND_OFF))
    loose = _LOOSE_SHARE * local if isinstance(solver.tolerance, DefaultTolerance) else 0.0
    return Tolerances(tight, loose)
