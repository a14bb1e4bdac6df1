"""Advancing a history by one accepted step, which is explicit or implicit."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.errors import SolveError, TheoryWarning, TrustWarning
from ..physics.data.time_factors import EventKind
from ..physics.data.timeline import Timeline
from ..physics.interfaces.state import STATISTICS, ExplicitPlan, History, Plan, Solved, State
from ..physics.scales.norm import Norm
from ..schemes.pair import Schemes
from ..schemes.stages import Failure
from . import explanations
from .control import CONTROLLERS
from .explicit.choice import ExplicitChoice
from .explicit.stepper import ExplicitStepper
from .guards import EntropyGuard
from .implicit import AcceptedStep, ImplicitStepper
from .landing import Landing
from .options import HIGHEST_ORDER, Time
from .parabolicity import UNSUITED_WARNING, Parabolicity
from .source_error import SourceError
from .step_lengths import longest_brief_step, time_scale
from .stepper import SolvedStage, Step
from .surface import SurfaceStepping

_STEADY_HORIZON = 1e3
"""Under the control "steady", a state must last for so many diffusion times, since reactions may be
slower still."""
_LONGEST_RUN = 1e14
"""After so many diffusion times no steady state is looked for: a step then stores round-off
alone."""
_STEPS_WORTH_A_JACOBIAN = 4
"""The Jacobian is dropped at an output time if at least so many steps have passed since the last
one. Little is lost, since a Jacobian seldom serves for more steps."""
_ORDER_AFTER_EXPLICIT = 3
"""The highest order of BDF after explicit steps, which lie too far apart for a higher one."""


class Report(NamedTuple):
    """What an accepted step leaves besides the history.

    stages: its stages, with their evaluations. The last is its result.
    warnings: the texts that the user must see, each with its category.
    """

    stages: list[SolvedStage]
    warnings: list[tuple[str, type[Warning]]]


class Integrator:
    """It takes the steps of one run. All ranks call each method together.

    All that a step depends on is in the `History`, but for the solvers' Jacobians and factors.

    time: the options of the time stepping.
    end: the time at which the run ends at the latest, also if the options have none.
    driven: whether the data vary smoothly in time.
    """

    def __init__(
        self,
        schemes: Schemes,
        guard: EntropyGuard,
        norm: Norm,
        time: Time,
        *,
        may_be_explicit: bool,
        surface: SurfaceStepping | None,
        memory_shortage: str = "",
    ) -> None:
        """`memory_shortage` is a sentence on why no step can be implicit, if memory is to blame."""
        discretization = schemes.shared.discretization
        self.time = time
        self.norm = norm
        self.schemes = schemes
        self.selector = schemes.selector
        self.sizes = schemes.shared.sizes
        self._effects = schemes.shared.effects
        self.surface = surface
        self._memory_shortage = memory_shortage
        self._parabolicity = Parabolicity(discretization)

        self.end = time.end or _LONGEST_RUN * float(self.sizes.nominal.diffusion_times.max())
        data = [(datum, discretization.basis) for datum in discretization.inventory.lasting]
        if discretization.surface:
            on_skin = discretization.surface.discretization
            data += [(datum, on_skin.basis) for datum in on_skin.inventory.lasting]
        comm = discretization.basis.comm
        self._timeline = Timeline(data, comm, self.end, bounded=bool(time.end))
        self.driven = self._timeline.has(EventKind.LEVEL)
        source_error = SourceError(self._timeline)
        self._controller = CONTROLLERS[str(time.control)](time, norm, source_error, self._effects)
        self._landing = Landing(self._timeline, str(time.control))

        self._guard = guard
        self._implicit = ImplicitStepper(
            schemes=schemes,
            guard=guard,
            controller=self._controller,
            timeline=self._timeline,
            landing=self._landing,
            time=time,
            surface=surface,
        )
        self._explicit = None
        if may_be_explicit:
            self._explicit = ExplicitStepper(
                schemes=schemes,
                guard=guard,
                landing=self._landing,
                norm=norm,
                source_error=source_error,
                choice=ExplicitChoice(discretization, time),
                surface=surface,
            )

    def begin(self, state: State) -> History:
        """The history that has only this state, at t = 0."""
        diffusion_times = self.sizes.nominal.diffusion_times
        return History(
            past=(state,),
            plan=self._controller.first_plan(min(self.end, float(diffusion_times.min()))),
            statistics=dict.fromkeys(STATISTICS, 0),
            record=self.sizes.first.density,
            norm_record=self.norm.further_sizes(state),
            diffusion_times=diffusion_times,
        )

    def advance(self, history: History, stop: float) -> tuple[History, Report]:
        """Take one step that ends at `stop` at the latest."""
        start = self._outset(history, stop)
        work = Counter[str]()
        accepted = self._take_step(start, stop, work)

        end = accepted.target.time
        new = accepted.state.with_time(end)._replace(
            dt=end - start.state.time, iterations=work["newton_iterations"]
        )
        new = self._parabolicity.judged(new)
        if self.surface:
            self.surface.check_parabolicity(new)
        is_output = new.time == stop
        since_output = history.since_output + 1
        if is_output and since_output >= _STEPS_WORTH_A_JACOBIAN:
            # A checkpoint holds no Jacobian. Without one, this run takes the same steps as one that
            # is resumed from here.
            self.schemes.shared.pool.forget()

        later = History(
            past=(new, *accepted.past[:HIGHEST_ORDER]),
            plan=accepted.plan,
            statistics=self._statistics_after(history, accepted.step, work),
            record=np.maximum(history.record, new.peaks),
            norm_record=np.maximum(history.norm_record, self.norm.further_sizes(new)),
            diffusion_times=start.diffusion_times,
            origin=start.origin,
            failure_times=accepted.failure_times,
            since_output=0 if is_output else since_output,
            warned=history.warned or bool(accepted.target.warning),
            explicit_plan=accepted.explicit_plan,
        )
        later = later._replace(hindrance=explanations.hindrance(later, accepted.target, self.time))
        return later, Report(accepted.step.stages, self._warnings(history, accepted, new))

    def backward_euler(self, history: History, time: float) -> State | None:
        """The result of one step to that time, whatever its error, or None if it fails."""
        return self._implicit.backward_euler(history, time)

    def horizon(self, history: History) -> float:
        """The time up to which the run must be expected to go on.

        One that looks for a steady state is expected to last as long again as it has, or for one
        more diffusion time if that is longer.
        """
        if self.time.steady is None:
            return self.end
        now = history.state.time
        return min(self.end, now + max(now, history.diffusion_times.max()))

    def is_steady(self, history: History) -> bool:
        """Whether the solution is at rest, within the tolerance of the option `steady`.

        It is if the last step's rate of change, kept up for the longer of the elapsed time and the
        diffusion time, would change nothing, and if the data stay as they are too.
        """
        tolerance = self.time.steady
        if tolerance is None or len(history.past) < 2:
            return False
        new, old = history.past[:2]
        change = self.norm.of_change(new.U - old.U, new, history, minorities=True)
        change = max([change, *(effect.unrest(new, old) for effect in self._effects)])

        duration = history.diffusion_times.max()
        if self.time.control == "steady":
            duration *= _STEADY_HORIZON
        duration = min(self.end, max(new.time, duration))
        is_at_rest = bool(change * duration / new.dt <= tolerance)
        return is_at_rest and self._timeline.settled(old.time, tolerance)

    # Taking a step.

    def _outset(self, history: History, stop: float) -> History:
        """The history from which the next step sets out.

        It has the latest diffusion times. At a switch it starts afresh, and at t = 0 it gets the
        first plan and the check that the problem is parabolic.
        """
        state = history.state
        diffusion_times = np.minimum(history.diffusion_times, state.scales.diffusion_times)
        history = history._replace(diffusion_times=diffusion_times)
        if self._timeline.is_at(EventKind.SWITCH, state.time):
            # No formula may reach back across a switch of the data.
            history = history._replace(
                origin=state.time,
                past=history.past[:1],
                plan=self._controller.restarted(history.plan),
                explicit_plan=ExplicitPlan(travel=history.explicit_plan.travel),
            )
        is_first_step = state.order == 0
        if is_first_step:
            plan = self._controller.first_plan(time_scale(history, stop))
            history = history._replace(past=(self._parabolicity.judged(state),), plan=plan)
        return history

    def _take_step(self, history: History, stop: float, work: Counter[str]) -> AcceptedStep:
        """Take an explicit step if one is due and succeeds, and else an implicit one."""
        explicit = self._explicit
        if explicit is None:
            return self._implicit.step(history, stop, work)

        explicit_plan = history.explicit_plan
        if explicit.is_due(history):
            accepted = self._explicit_step(explicit, history, stop, work)
            if accepted is not None:
                return accepted
            explicit_plan = explicit.choice.after_refusal(explicit_plan)
        accepted = self._implicit.step(history, stop, work)
        explicit_plan = explicit.choice.after_implicit(
            explicit_plan, work, accepted.plan.dt, mended=accepted.state.unmended is not None
        )
        return accepted._replace(explicit_plan=explicit_plan)

    def _explicit_step(
        self, stepper: ExplicitStepper, history: History, stop: float, work: Counter[str]
    ) -> AcceptedStep | None:
        """Try an explicit step. None leaves the step to the implicit formulas."""
        now = history.state.time
        is_forced = self.time.explicit is True
        brief_length = partial(longest_brief_step, history.origin, time_scale(history, stop))
        if self.time.max_step:
            stop = self._landing.evenly(now, self.time.max_step, stop)
        result = stepper.step(history, stop, brief_length, work)
        if isinstance(result, Failure):
            if is_forced:
                message = explanations.failed_step(self.schemes, history, result, result.substep)
                raise SolveError(message + self._memory_shortage)
            return None
        step, target, explicit_plan = result
        stands = is_forced or self._guard.lets_stand(
            has_risen=history.statistics["entropy_rises"] > 0
        )
        if "entropy_rises" in step.events and not stands:
            work["entropy_rejections"] += 1
            return None

        # The plan is for an implicit step, should one follow. Its error estimate needs one state
        # more than its order, which the new state supplies. None follows if the steps are forced
        # to be explicit, so fewer states are then kept.
        order = min(len(history.past), _ORDER_AFTER_EXPLICIT, self.time.order or 1)
        dt = min(stepper.choice.implicit_step(explicit_plan), target.time - now)
        return AcceptedStep(
            step=step,
            state=step.state,
            past=history.past[:_ORDER_AFTER_EXPLICIT] if is_forced else history.past,
            target=target,
            plan=Plan(dt, order),
            failure_times=history.failure_times,
            explicit_plan=explicit_plan,
        )

    # Recording a step.

    def _statistics_after(self, history: History, step: Step, work: Counter[str]) -> dict[str, int]:
        """The history's statistics, with an accepted step and the `work` of all its attempts."""
        statistics = dict(history.statistics)
        for name, count in work.items():
            statistics[name] += count
        for name in ("steps", *step.events, *self.selector.events(history.state, step.state)):
            statistics[name] += 1
        return statistics

    def _warnings(
        self, history: History, accepted: AcceptedStep, new: State
    ) -> list[tuple[str, type[Warning]]]:
        """The warnings for the step that has led from this history to the `new` state."""
        step = accepted.step
        texts = [self.selector.warning(history.state, new)]
        if new.unsuited:
            texts.append(UNSUITED_WARNING)
        if "entropy_rises" in step.events:
            texts.append(self._guard.warning(explicit="explicit_steps" in step.events))
        solved = Solved(new, step.stages[-1].evaluation)
        texts += self.schemes[new.scheme].warnings(history, solved)

        warnings: list[tuple[str, type[Warning]]] = [
            (text, TheoryWarning) for text in texts if text
        ]
        if accepted.target.warning:
            warnings.append((accepted.target.warning, TrustWarning))
        return warnings
