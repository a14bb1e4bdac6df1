"""One accepted implicit step, however many attempts that takes."""

from collections import Counter
from typing import NamedTuple

from ..base.errors import SolveError
from ..physics.data.time_factors import EventKind
from ..physics.data.timeline import Timeline
from ..physics.interfaces.state import ExplicitPlan, History, Plan, State
from ..schemes.pair import Schemes
from ..schemes.stages import Cause, Failure
from . import explanations, remedies
from .control import Controller, Trial
from .guards import EntropyGuard
from .landing import Landing, Target
from .options import Time
from .step_lengths import longest_brief_step, time_scale
from .stepper import Attempt, Step, Stepper
from .surface import SurfaceStepping

_SHORT_AFTER_CORNER = 0.5
"""A step from a corner of the data starts afresh if it is shorter than this share of the last. The
long steps before the corner would pass for evidence that the short one is smooth."""
_INACCURATE = Failure(Cause.NEWTON, "the error estimate stayed above the tolerance")
"""What is reported if the steps become too short although no solve has failed."""


class AcceptedStep(NamedTuple):
    """A step that stands, with what the next history takes from it.

    state: its result.
    past: the earlier states that later steps may use, newest first.
    target: where it ends.
    plan, explicit_plan: those for the next step.
    failure_times: as in a `History`.
    """

    step: Step
    state: State
    past: tuple[State, ...]
    target: Target
    plan: Plan
    failure_times: tuple[float, ...]
    explicit_plan: ExplicitPlan


class ImplicitStepper:
    """It repeats a step with other lengths and orders until the controller accepts it.

    All ranks call each method together.
    """

    def __init__(
        self,
        schemes: Schemes,
        guard: EntropyGuard,
        controller: Controller,
        timeline: Timeline,
        landing: Landing,
        time: Time,
        surface: SurfaceStepping | None,
    ) -> None:
        self._schemes = schemes
        self._stepper = Stepper(schemes, guard, surface)
        self._controller = controller
        self._timeline = timeline
        self._landing = landing
        self._time = time
        effects = schemes.shared.effects
        self._needs_tight_outputs = any(effect.needs_tight_outputs for effect in effects)

    def step(self, history: History, stop: float, work: Counter[str]) -> AcceptedStep:
        """Take a step that ends at `stop` at the latest, and count all its attempts in `work`.

        It raises a `SolveError` if there is no hope of one.
        """
        now, past, plan = history.state.time, history.past, history.plan
        max_step = self._time.max_step
        scale = time_scale(history, stop)
        last_failure = _INACCURATE
        # Once a rise of the entropy has stood, the run has warned, and flattens no more fronts.
        # Else each step would jolt a layer that the mesh cannot hold, and the run would crawl.
        has_risen = history.statistics["entropy_rises"] > 0
        while True:
            # Find where the attempt ends, unless the run must give up.
            if max_step and plan.dt > max_step:
                plan = Plan(max_step, plan.order, plan.held)
            target = self._landing(now, plan.dt, stop, warned=history.warned)
            dt = target.time - now
            failures = work.get("newton_failures", 0)
            failure_times = remedies.latest_failure_times(history, failures)
            if remedies.is_hopeless(failures, plan.dt, target.time, scale) or (
                failures and remedies.crawls(self._schemes, self._time, history, failure_times)
            ):
                message = explanations.failed_step(self._schemes, history, last_failure, plan.dt)
                raise SolveError(message)
            if self._starts_afresh(past, dt):
                past = past[:1]
                plan = self._controller.restarted(plan)
            if target.datum:  # The data then have a time scale of their own.
                scale = min(scale, target.time - history.origin)

            # Make the attempt.
            attempt = Attempt(
                past=past,
                time=target.data_time,
                order=plan.order,
                record=history.record,
                work=work,
                strict=self._needs_tight_outputs and target.time == stop,
                has_risen=has_risen,
            )
            result = self._attempt(attempt)
            if isinstance(result, Failure):
                if not remedies.is_of_the_formula(result):
                    last_failure = result
                shorter = dt * self._shrink_factor(past, failures)
                plan = remedies.plan_after(result, plan, shorter, work)
                continue

            # Let the controller judge its error.
            step, earlier_states = result
            new = step.state._replace(dt=target.data_time - now, order=plan.order)
            is_brief = new.dt <= longest_brief_step(history.origin, scale, now)
            trial = Trial(new, earlier_states, history, is_brief)
            is_accepted, plan = self._controller.review(plan, trial)
            if is_accepted:
                return AcceptedStep(
                    step=step,
                    state=new,
                    past=past,
                    target=target,
                    plan=plan,
                    failure_times=failure_times,
                    explicit_plan=history.explicit_plan,
                )
            work["error_rejections"] += 1

    def backward_euler(self, history: History, time: float) -> State | None:
        """The result of one step to that time, whatever its error, or None if it fails."""
        attempt = Attempt(
            past=[history.state],
            time=time,
            order=1,
            record=history.record,
            work=Counter(),
            strict=True,
        )
        step = self._stepper.step(attempt)
        return None if isinstance(step, Failure) else step.state

    def _attempt(self, attempt: Attempt) -> tuple[Step, tuple[State, ...]] | Failure:
        """Take the step. Return it with the earlier states from which its error is estimated.

        If the past has only one state, a step of half the length supplies a second.
        """
        step = self._stepper.step(attempt)
        if isinstance(step, Failure):
            return step
        past = tuple(attempt.past)
        if len(past) > 1 or not self._controller.estimates_error:
            return step, past
        middle = (past[0].time + attempt.time) / 2
        half_step = self._stepper.step(attempt._replace(time=middle, order=1))
        if isinstance(half_step, Failure):
            return half_step
        return step, (half_step.state, *past)

    def _starts_afresh(self, past: tuple[State, ...], dt: float) -> bool:
        """Whether a step of this length must do without all past states but the newest."""
        return (
            len(past) > 1
            and dt < _SHORT_AFTER_CORNER * past[0].dt
            and self._timeline.is_at(EventKind.CORNER, past[0].time)
        )

    def _shrink_factor(self, past: tuple[State, ...], earlier_failures: int) -> float:
        """The factor on the length of a step in which a solve has failed."""
        factor = self._controller.shrink_factor
        # A first step that the run has guessed can be too long by many orders of magnitude, so each
        # further failure cuts it deeper.
        is_guessed = len(past) == 1 and not self._time.step
        return factor ** (earlier_failures + 1) if is_guessed else factor
