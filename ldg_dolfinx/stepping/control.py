"""Choosing the length and the order of the next step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..edge.accuracy import Norm
from . import formulas
from .convergence import Tolerances
from .doses import Doses
from .options import HIGHEST_ORDER, Default, Solver, Time
from .state import State


@dataclass
class Plan:
    """All that a controller remembers. `held` counts the steps since the order last changed."""

    dt: float
    order: int
    held: int = 0


class Controller:
    """Fixed steps. After a failure the step is halved, and then doubled back."""

    shrink = 0.5

    def __init__(self, options: Time, norm: Norm, doses: Doses) -> None:
        assert options.order is not None
        self._options, self._norm, self._order = options, norm, options.order
        self._doses = doses

    def first_plan(self, time_scale: float) -> Plan:
        return Plan(self._options.step or 1e-4 * time_scale, self._order)

    def restarted(self, plan: Plan) -> Plan:
        """For a step that has no history, after a switch of the data."""
        return plan

    def review(self, plan: Plan, new: State, past: Sequence[State]) -> bool:
        """Whether to accept `new`. Either way, `plan` is made ready for the next attempt."""
        plan.dt, plan.order = self._next_step(plan, new, past), self._order
        return True

    def _next_step(self, plan: Plan, new: State, past: Sequence[State]) -> float:
        return min(2 * plan.dt, self._options.step or np.inf)


class GrowthController(Controller):
    """The paper's rule."""

    shrink = 0.2

    def _next_step(self, plan: Plan, new: State, past: Sequence[State]) -> float:
        return 1.1 * plan.dt


class SteadyController(Controller):
    """Steps that grow as fast as the change per step allows, heedless of accuracy in time."""

    shrink = 0.25

    def _next_step(self, plan: Plan, new: State, past: Sequence[State]) -> float:
        change = self._norm.of_change(new.U - past[0].U, new)
        return plan.dt * float(np.clip(0.3 / max(change, 1e-3), 1.2, 4))


class ErrorController(Controller):
    """The step and the order with which the estimated error of ρ meets the tolerance."""

    shrink = 0.25

    def __init__(self, options: Time, norm: Norm, doses: Doses) -> None:
        super().__init__(options, norm, doses)
        self._tolerance = local_tolerance(options)

    def first_plan(self, time_scale: float) -> Plan:
        return Plan(self._options.step or 0.1 * np.sqrt(self._tolerance) * time_scale, 1)

    def restarted(self, plan: Plan) -> Plan:
        return Plan(plan.dt, 1)

    def review(self, plan: Plan, new: State, past: Sequence[State]) -> bool:
        """In the first step, `past` starts with a trial step of half the length."""
        states, order = [new, *past], new.order
        ratios = {order: self._ratio(states, order)}
        accepted = bool(ratios[order] >= 1)
        plan.held += accepted
        if order > 1:
            ratios[order - 1] = self._ratio(states, order - 1) / 1.05
        if accepted and order < self._order and plan.held > order and len(states) > order + 2:
            ratios[order + 1] = self._ratio(states, order + 1) / 1.1
        plan.order = max(ratios, key=ratios.__getitem__)
        if plan.order != order:
            plan.held = plan.order - 1 if plan.order > order else 0

        ratio = 0.85 * ratios[plan.order]
        if not accepted:
            plan.dt = new.dt * float(np.clip(ratio, 0.1, 0.8))
        elif ratio < 1:
            plan.dt = new.dt * ratio
        elif ratio > 1.15:  # a smaller gain is not worth a new Jacobian
            plan.dt = max(
                plan.dt * (ratio * new.dt > plan.dt), new.dt * min(ratio, _GROWTH[plan.order])
            )
        else:
            plan.dt = new.dt
        return accepted

    def _ratio(self, states: Sequence[State], order: int) -> float:
        """By how much a step of this order could be longer."""
        used = states[: order + 2]
        weights = formulas.error_weights([state.time for state in used])
        new = states[0]
        error = self._norm.of_error(formulas.combine(weights, [state.U for state in used]), new)
        # The same estimate for an exponential that the norm cannot see.
        error = max(error, (new.growth * new.dt) ** (order + 1) / (order + 1))
        error = max(error, self._doses.error([state.time for state in used[:-1]]))
        return (self._tolerance / max(error, 1e-300)) ** (1 / (order + 1))


# Formulas of high order are unstable if the steps keep growing fast.
_GROWTH = {1: 4.0, 2: 2.0, 3: 1.6, 4: 1.5, 5: 1.4}
_NEWTON_SHARE = 0.2
"""Of the error allowed in a step. More would show as noise in the estimate of that error."""


def local_tolerance(options: Time) -> float:
    """The error allowed in one step.

    The final error of the highest order follows it closely. Lower orders take ever more steps as
    it shrinks, and the extra factor makes up for that.
    """
    assert options.tolerance and options.order
    factor = 0.15 * min(options.tolerance / 1e-2, 1) ** (1 / options.order - 1 / HIGHEST_ORDER)
    return max(options.tolerance * factor, 1e-12)


def tolerances(time: Time, solver: Solver) -> Tolerances:
    tight = float(solver.tolerance)
    if time.control != "error":
        return Tolerances(tight, 0.0)
    local = local_tolerance(time)
    loose = _NEWTON_SHARE * local * isinstance(solver.tolerance, Default)
    return Tolerances(min(tight, max(0.03 * local, 1e-13)), loose)


CONTROLLERS = {
    "fixed": Controller,
    "growth": GrowthController,
    "steady": SteadyController,
    "error": ErrorController,
}
