"""Choosing the length and the order of the next step."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..base.thresholds import ROUND_OFF
from ..mesh.spaces.reductions import combine
from ..newton.options import Default, Solver
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.state import History, Plan, State
from ..physics.scales.convergence import Tolerances
from ..physics.scales.norm import Norm
from . import formulas
from .options import HIGHEST_ORDER, Time
from .source_error import SourceError

LOOSE_SHARE = 0.2
"""Of the error allowed in a step, for an early stop. More would show as noise in its estimate."""
TIGHT_SHARE = 0.03
"""The same for a full solve, whose errors add up in the masses."""
LOCAL_SHARE = 0.15
"""Of the tolerance, for one step at the highest order. The final error is then near the whole."""
SAFETY = 0.85
"""Of the step that would just meet the tolerance. About one step in twenty is then rejected."""
WORTHWHILE = 1.15
"""A step grows by at least this, since a smaller gain is not worth a new Jacobian."""
GROWTH = (4.0, 2.0, 1.6, 1.5, 1.4)
"""The most that a step grows, by order. High orders are unstable if the steps keep growing fast."""
RELUCTANCE = (1.05, 1.1)
"""What a lower and a higher order must gain, so that the order does not flutter."""
CUTS = (0.1, 0.8)
"""The range of factors after too large an error, whose estimate is then not to be trusted."""
SHRINK = 0.25
"""The factor after a failed solve, as in CVODE. Fixed steps are halved, to stay on their grid."""
FIRST_STEP = 1e-4
"""Of the time scale, unless one is given. Growing from there takes a dozen steps."""
STEADY_CHANGE = 0.3
"""The relative change that a step towards a steady state aims at: Newton's method manages it."""
STEADY_GROWTH = (1.2, 4.0)
"""The range of factors between such steps. They grow even while a front crosses the mesh."""


class Trial(NamedTuple):
    """A step to `new`, which may last but an `instant`. Its error is estimated from the `past`."""

    new: State
    past: Sequence[State]
    history: History
    instant: bool


class Controller:
    """Fixed steps. After a failure the step is halved, and then doubled back."""

    shrink, estimates_error = 0.5, False

    def __init__(
        self, options: Time, norm: Norm, source_error: SourceError, effects: Sequence[Effect]
    ) -> None:
        assert options.order is not None
        self._options, self._norm, self._order = options, norm, options.order
        self._source_error, self._effects = source_error, effects

    def first_plan(self, time_scale: float) -> Plan:
        return Plan(self._options.step or FIRST_STEP * time_scale, self._order)

    def restarted(self, plan: Plan) -> Plan:
        """For a step that has no history, after a switch of the data."""
        return plan

    def review(self, plan: Plan, trial: Trial) -> tuple[bool, Plan]:
        """Whether to accept the step, and the plan for the next attempt."""
        return True, Plan(self._next_step(plan, trial), self._order, plan.held)

    def _next_step(self, plan: Plan, trial: Trial) -> float:
        return min(2 * plan.dt, self._options.step or math.inf)


class GrowthController(Controller):
    """The paper's rule."""

    shrink = 0.2

    def _next_step(self, plan: Plan, trial: Trial) -> float:
        return 1.1 * plan.dt


class SteadyController(Controller):
    """Steps that grow as fast as the change per step allows, heedless of accuracy in time."""

    shrink = SHRINK

    def _next_step(self, plan: Plan, trial: Trial) -> float:
        change = self._norm.of_change(trial.new.U - trial.past[0].U, trial.new, trial.history)
        return plan.dt * _clipped(STEADY_CHANGE / change if change else math.inf, STEADY_GROWTH)


class ErrorController(Controller):
    """The step and the order with which the estimated error of ρ meets the tolerance."""

    shrink, estimates_error = SHRINK, True

    def __init__(
        self, options: Time, norm: Norm, source_error: SourceError, effects: Sequence[Effect]
    ) -> None:
        super().__init__(options, norm, source_error, effects)
        self._tolerance = local_tolerance(options)

    def first_plan(self, time_scale: float) -> Plan:
        """Backward Euler then errs by a hundredth of the tolerance, at that scale."""
        return Plan(self._options.step or math.sqrt(self._tolerance / 100) * time_scale, 1)

    def restarted(self, plan: Plan) -> Plan:
        return Plan(plan.dt, 1)

    def review(self, plan: Plan, trial: Trial) -> tuple[bool, Plan]:
        """In the first step, the past starts with a trial step of half the length."""
        order, dt = trial.new.order, trial.new.dt
        higher = order < self._order and plan.held >= order and len(trial.past) > order + 1
        orders = [order, *[order - 1] * (order > 1), *[order + 1] * higher]
        ratios = dict(zip(orders, self._ratios(trial, orders), strict=True))
        accepted = ratios[order] >= 1
        for other in orders[1:]:
            ratios[other] *= (accepted or other < order) / RELUCTANCE[other > order]
        # Where outputs or max_step hold the steps back, an order gains accuracy and no length.
        held_back = accepted and (dt * WORTHWHILE < plan.dt or plan.dt == self._options.max_step)
        best = max(
            orders, key=lambda k: (k + 1 if held_back else 1) * math.log(ratios[k] or 1e-300)
        )
        held = plan.held + accepted if best == order else order if best > order else 0

        ratio = SAFETY * ratios[best]
        if not accepted:
            dt *= _clipped(ratio, CUTS)
        elif ratio > WORTHWHILE:
            dt = max(plan.dt * (ratio * dt > plan.dt), dt * min(ratio, GROWTH[best - 1]))
        else:
            dt *= min(ratio, 1)
        return accepted, Plan(dt, best, held)

    def _ratios(self, trial: Trial, orders: list[int]) -> list[float]:
        """By how much a step of each order could be longer."""
        new, times, ratios = trial.new, tuple([state.time for state in trial.past]), []
        weights = formulas.error_weights(new.time, times, orders)
        estimates = combine(weights, [new.U, *[state.U for state in trial.past]])
        before = trial.history.state.U if trial.instant else None
        errors = self._norm.of_errors(
            estimates, new, trial.history, self._norm.weights(new), before
        )
        states = [new, *trial.past]
        for effect in self._effects:
            of_effect = effect.relative_changes(weights, states, is_brief=trial.instant)
            errors = list(map(max, errors, of_effect.tolist()))
        for order, error in zip(orders, errors, strict=True):
            # The same estimate for an exponential that the norm cannot see.
            error = max(error, (new.growth * new.dt) ** (order + 1) / (order + 1))
            if self._source_error.doses:
                error = max(error, self._source_error([new.time, *times[:order]]))
            ratios.append(float(self._tolerance / max(error, 1e-300)) ** (1 / (order + 1)))
        return ratios


def _clipped(value: float, ends: tuple[float, float]) -> float:
    return min(max(ends[0], value), ends[1])


def local_tolerance(options: Time, order: int | None = None) -> float:
    """The error allowed in one step of this `order`, or else of the highest.

    The final error of the highest order follows it closely. Lower orders take ever more steps as
    it shrinks below a per cent, and the extra factor makes up for that.
    """
    assert options.tolerance and options.order
    factor = min(100 * options.tolerance, 1) ** (1 / (order or options.order) - 1 / HIGHEST_ORDER)
    return max(LOCAL_SHARE * factor * options.tolerance, 10 * ROUND_OFF)


def tolerances(time: Time, solver: Solver) -> Tolerances:
    tight = float(solver.tolerance)
    if time.control != "error":
        return Tolerances(tight, 0.0)
    local = local_tolerance(time)
    loose = LOOSE_SHARE * local * isinstance(solver.tolerance, Default)
    return Tolerances(min(tight, max(TIGHT_SHARE * local, ROUND_OFF)), loose)


CONTROLLERS: dict[str, Callable[[Time, Norm, SourceError, Sequence[Effect]], Controller]] = {
    "fixed": Controller,
    "growth": GrowthController,
    "steady": SteadyController,
    "error": ErrorController,
}
