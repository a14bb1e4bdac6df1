"""Advancing a history by one accepted step, however many attempts that takes."""

import math
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.errors import SolveError, TheoryWarning, TrustWarning
from ..base.thresholds import NEGLIGIBLE, ROUND_OFF
from ..physics.data.time_factors import Kind
from ..physics.data.timeline import SAME, Timeline
from ..physics.interfaces.state import STATISTICS, ExplicitPlan, History, Plan, Solved, State
from ..physics.scales.norm import Norm
from ..schemes.pair import Schemes
from ..schemes.stages import Cause, Failure
from . import explanations
from .control import CONTROLLERS, Trial
from .explicit.choice import Choice
from .explicit.stepper import ExplicitStepper
from .guards import EntropyGuard
from .landing import Landing, Target
from .options import HIGHEST_ORDER, Time
from .parabolicity import UNSUITED, Parabolicity
from .remedies import is_of_the_formula, plan_after
from .source_error import SourceError
from .stepper import Attempt, SolvedStage, Step, Stepper

INSTANT = 1e-7
"""In this share of the time, a species may appear or die out with any relative error."""
STEADY_HORIZON = 1e3
"""Diffusion times for which a steady state must last, since reactions may be slower still."""
LONGEST_RUN = 1e14
"""Diffusion times after which no steady state is looked for: a step then stores round-off alone."""
WORTH_A_JACOBIAN = 4
"""Steps between outputs from which on each output renews it. It seldom serves for more."""
MOST_FAILURES = 10
"""Of one step, which is then a millionth of its length."""
CRAWL = (40, 1.01, 4.0)
"""So many failures, in which the time grows by less than this factor, end a run. The second factor
is for a steady state on a mesh that is too coarse for its field."""

_ORDER_AFTER_EXPLICIT = 3
"""Explicit steps lie too far apart for a higher one."""


class Report(NamedTuple):
    """Of an accepted step. Its `warnings` are texts with their categories."""

    stages: list[SolvedStage]
    warnings: list[tuple[str, type[Warning]]]


class _Taken(NamedTuple):
    """An accepted `step` from the `past` to the `new` state, and the `plan` for the next."""

    step: Step
    new: State
    past: tuple[State, ...]
    target: Target
    plan: Plan
    failure_times: tuple[float, ...]
    explicit_plan: ExplicitPlan


class Integrator:
    """It keeps nothing from step to step but the linear solvers, with their factors.

    explicit: whether any step may be.
    shortage: a sentence on why none can be implicit, if memory is the reason.
    driven: whether the data vary smoothly in time.
    """

    def __init__(
        self,
        schemes: Schemes,
        guard: EntropyGuard,
        norm: Norm,
        time: Time,
        *,
        explicit: bool,
        shortage: str = "",
    ) -> None:
        discretization, sizes = schemes.shared.discretization, schemes.shared.sizes
        self._effects = effects = schemes.shared.effects
        self.time, self.sizes, self.norm, self._shortage = time, sizes, norm, shortage
        self._names, self._rooms = (
            discretization.equations.names,
            discretization.equations.parts.room,
        )
        self._needs_tight_outputs = any(effect.needs_tight_outputs for effect in effects)
        self.schemes, self.selector = schemes, schemes.selector
        self._stepper = Stepper(schemes, guard)
        self._parabolicity = Parabolicity(discretization)
        self.end = time.end or LONGEST_RUN * float(sizes.nominal.diffusion_times.max())
        data = discretization.inventory.lasting
        self._timeline = Timeline(data, discretization.basis, self.end, bounded=bool(time.end))
        source_error = SourceError(self._timeline)
        self._controller = CONTROLLERS[str(time.control)](time, norm, source_error, effects)
        self._landing = Landing(self._timeline, str(time.control))
        self._explicit = None
        if explicit:
            self._choice = Choice(discretization, time)
            self._explicit = ExplicitStepper(
                schemes, guard, self._landing, norm, source_error, self._choice
            )
        self.driven = self._timeline.has(Kind.LEVEL)

    def begin(self, state: State) -> History:
        """From the state at t = 0."""
        times = self.sizes.nominal.diffusion_times
        plan = self._controller.first_plan(min(self.end, float(times.min())))
        statistics, sizes = dict.fromkeys(STATISTICS, 0), self.sizes.first.density
        return History((state,), plan, statistics, sizes, self.norm.further_sizes(state), times)

    def advance(self, history: History, stop: float) -> tuple[History, Report]:
        """Take one step that ends at `stop` at the latest."""
        start, work, taken = self._outset(history, stop), Counter[str](), None
        state = start.state
        if (
            self._explicit
            and self._choice.is_due(start.explicit_plan)
            and self._has_explicit_scheme(self._explicit, state)
        ):
            taken = self._explicit_step(self._explicit, start, stop, work)
            if taken is None:
                start = start._replace(
                    explicit_plan=self._choice.after_refusal(start.explicit_plan)
                )
        step, new, past, target, plan, failure_times, explicit_plan = taken or self._implicit_step(
            start, stop, work
        )

        dt = target.time - state.time
        new = new.with_time(target.time)._replace(dt=dt, iterations=work["newton_iterations"])
        new = self._parabolicity.judged(new)
        since_output = history.since_output + 1
        if new.time == stop and since_output >= WORTH_A_JACOBIAN:
            # A run that is resumed from here then takes the same steps.
            self.schemes.shared.pool.forget()
        later = History(
            past=(new, *past[:HIGHEST_ORDER]),
            plan=plan,
            statistics=self._counted(history, step, work),
            record=np.maximum(history.record, new.peaks),
            norm_record=np.maximum(history.norm_record, self.norm.further_sizes(new)),
            diffusion_times=start.diffusion_times,
            origin=start.origin,
            failure_times=failure_times,
            since_output=since_output * (new.time != stop),
            warned=history.warned or bool(target.warning),
            explicit_plan=explicit_plan,
        )
        later = later._replace(hindrance=explanations.hindrance(later, target, self.time))
        return later, Report(step.stages, self._warnings(history, step, new, target))

    def _outset(self, history: History, stop: float) -> History:
        """The history as the next step sees it. No formula may reach back across a switch."""
        state, controller = history.state, self._controller
        times = np.minimum(history.diffusion_times, state.scales.diffusion_times)
        history = history._replace(diffusion_times=times)
        if self._timeline.is_at(Kind.SWITCH, state.time):
            history = history._replace(
                origin=state.time,
                past=history.past[:1],
                plan=controller.restarted(history.plan),
                explicit_plan=ExplicitPlan(travel=history.explicit_plan.travel),
            )
        if not state.order:
            plan = controller.first_plan(self._time_scale(history, stop))
            history = history._replace(past=(self._parabolicity.judged(state),), plan=plan)
        return history

    def _time_scale(self, history: History, stop: float) -> float:
        """It is not the end, on which nothing may depend."""
        return min(stop - history.origin, *history.diffusion_times.tolist())

    def _has_explicit_scheme(self, stepper: ExplicitStepper, state: State) -> bool:
        """Whether the next step would have the scheme whose steps can be explicit."""
        if self.time.explicit is True:
            return True
        return self.schemes.choose(state, state.scales, state.instant) is stepper.scheme

    def _explicit_step(
        self, stepper: ExplicitStepper, history: History, stop: float, work: Counter[str]
    ) -> _Taken | None:
        """None leaves the step to the implicit formulas."""
        now, scale, forced = history.state.time, self._time_scale(history, stop), self.time.explicit
        if self.time.max_step:
            stop = self._landing.evenly(now, self.time.max_step, stop)
        result = stepper.step(history, stop, partial(_instant, history.origin, scale), work)
        if isinstance(result, Failure):
            if forced is True:
                explanation = self._explain(history, result, result.substep)
                raise SolveError(explanation + self._shortage)
            return None
        step, target, explicit_plan = result
        if "entropy_rises" in step.events and forced is not True:
            work["entropy_rejections"] += 1
            return None
        # For an implicit step, should one follow. Its error estimate needs one state more.
        order = min(len(history.past), _ORDER_AFTER_EXPLICIT, self.time.order or 1)
        plan = Plan(min(self._choice.implicit_step(explicit_plan), target.time - now), order)
        past = history.past[:_ORDER_AFTER_EXPLICIT] if forced is True else history.past
        return _Taken(step, step.state, past, target, plan, history.failure_times, explicit_plan)

    def _implicit_step(self, history: History, stop: float, work: Counter[str]) -> _Taken:
        now, past, plan = history.state.time, history.past, history.plan
        controller, scale = self._controller, self._time_scale(history, stop)
        failure = Failure(Cause.NEWTON, "the error estimate stayed above the tolerance")
        # After any rise of the entropy the run has warned. Flattening on would jolt a layer that
        # the mesh cannot hold in every step, and the run would crawl.
        may_flatten = not history.statistics["entropy_rises"]
        while True:
            plan = Plan(min(plan.dt, self.time.max_step or math.inf), plan.order, plan.held)
            target = self._landing(now, plan.dt, stop, warned=history.warned)
            dt, failures = target.time - now, work.get("newton_failures", 0)
            failure_times = (*history.failure_times, *[now] * failures)[-CRAWL[0] :]
            hopeless = failures > MOST_FAILURES or plan.dt < ROUND_OFF * target.time
            if hopeless or (failures and self._crawls(history.state, failure_times)):
                raise SolveError(self._explain(history, failure, plan.dt))
            # Long steps before a corner would pass for evidence that a short one is smooth.
            if len(past) > 1 and dt < past[0].dt / 2 and self._timeline.is_at(Kind.CORNER, now):
                past, plan = past[:1], controller.restarted(plan)
            scale = min(scale, target.time - history.origin) if target.datum else scale

            strict = self._needs_tight_outputs and target.time == stop
            result = self._attempt(
                Attempt(past, target.seen, plan.order, history.record, work, strict, may_flatten)
            )
            if not isinstance(result, Failure):
                step, known = result
                new = step.state._replace(dt=target.seen - now, order=plan.order)
                instant = new.dt <= _instant(history.origin, scale, now)
                accepted, plan = controller.review(plan, Trial(new, known, history, instant))
                if accepted:
                    explicit_plan = history.explicit_plan
                    if self._explicit:
                        mended = new.unmended is not None
                        explicit_plan = self._choice.after_implicit(
                            explicit_plan, work, plan.dt, mended=mended
                        )
                    return _Taken(step, new, past, target, plan, failure_times, explicit_plan)
                work["error_rejections"] += 1
                continue
            if not is_of_the_formula(result):
                failure = result
            # A first step that the run guessed can be too long by any number of orders.
            cuts = 1 if len(past) > 1 or self.time.step else failures + 1
            plan = plan_after(result, plan, dt * controller.shrink**cuts, work)

    def backward_euler(self, history: History, time: float) -> State | None:
        """The result of one step to that time, whatever its error, or None if it fails."""
        attempt = Attempt([history.state], time, 1, history.record, Counter(), strict=True)
        step = self._stepper.step(attempt)
        return None if isinstance(step, Failure) else step.state

    def horizon(self, history: History) -> float:
        """The time up to which the run must be expected to go on."""
        if self.time.steady is None:
            return self.end
        now = history.state.time
        return min(self.end, now + max(now, history.diffusion_times.max()))

    def is_steady(self, history: History) -> bool:
        """Whether the last step's rate, kept up for the problem's time scale, changes nothing."""
        if self.time.steady is None or len(history.past) < 2:
            return False
        new, old = history.past[:2]
        horizon = history.diffusion_times.max() * (
            STEADY_HORIZON if self.time.control == "steady" else 1
        )
        horizon = min(self.end, max(new.time, horizon))
        change = self.norm.of_change(new.U - old.U, new, history, minorities=True)
        for effect in self._effects:
            (of_effect,) = effect.relative_changes(np.array([[1, -1]]), [new, old])
            change = max(change, of_effect)
        return bool(change * horizon / new.dt <= self.time.steady) and self._timeline.settled(
            old.time, self.time.steady
        )

    def _attempt(self, attempt: Attempt) -> tuple[Step, tuple[State, ...]] | Failure:
        """A step, and the states from which its error is estimated."""
        step, past = self._stepper.step(attempt), tuple(attempt.past)
        if isinstance(step, Failure):
            return step
        if len(past) > 1 or not self._controller.estimates_error:
            return step, past
        half = self._stepper.step(attempt._replace(time=(past[0].time + attempt.time) / 2, order=1))
        return half if isinstance(half, Failure) else (step, (half.state, *past))

    def _counted(self, history: History, step: Step, work: Counter[str]) -> dict[str, int]:
        statistics, old, new = dict(history.statistics), history.state, step.state
        for name, count in work.items():
            statistics[name] += count
        for name in ("steps", *step.events, *self.selector.events(old, new)):
            statistics[name] += 1
        return statistics

    def _warnings(
        self, history: History, step: Step, new: State, target: Target
    ) -> list[tuple[str, type[Warning]]]:
        texts = [self.selector.warning(history.state, new), UNSUITED * new.unsuited]
        if "entropy_rises" in step.events:
            texts.append(self._stepper.guard.warning(explicit="explicit_steps" in step.events))
        texts += self.schemes[new.scheme].warnings(history, Solved(new, step.stages[-1].evaluation))
        found: list[tuple[str, type[Warning]]] = [(text, TheoryWarning) for text in texts if text]
        return [*found, (target.warning, TrustWarning)] if target.warning else found

    def _crawls(self, state: State, failure_times: tuple[float, ...]) -> bool:
        """Whether Newton's method has failed many times while the time hardly advanced."""
        if len(failure_times) < CRAWL[0]:
            return False
        # Steps towards a steady state should grow, but a front may hold them back for long.
        stuck = self.time.control == "steady" and self.selector.objection(state)
        return failure_times[-1] < CRAWL[2 if stuck else 1] * failure_times[0]

    def _explain(self, history: History, failure: Failure, dt: float) -> str:
        state, cause, at_bound = history.state, "", failure.cause is Cause.BOUNDS
        if not at_bound:
            cause = explanations.blow_up(self._names, history, self.sizes.extent.density)
            cause = cause or self.selector.objection(state)
        at_bound |= bool((state.room < NEGLIGIBLE * self._rooms).any())
        for term in self.schemes[state.scheme].operator(state.scales).terms:
            cause = cause or term.blame(at_bound)
        return (
            f"The solve failed at t = {state.time:.9g}: {failure.reason}, down to steps of "
            f"{dt:.1e}.{cause or failure.advice + explanations.ADVICE}"
        )


def _instant(origin: float, scale: float, now: float) -> float:
    """The length of a step in which a species may appear or die out with any relative error."""
    return max(INSTANT * max(now - origin, scale), 10 * SAME * now)
