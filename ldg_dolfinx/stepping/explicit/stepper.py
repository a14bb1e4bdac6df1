"""An explicit step of the edge scheme.

It consists of several substeps, which need the stored density alone. Finding w, the ranges and the
entropy costs as much as several of them, so that is done only at the end of the step.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.thresholds import HYSTERESIS
from ...physics.interfaces.context import Context, Stage
from ...physics.interfaces.effect import Combination
from ...physics.interfaces.state import ExplicitPlan, History, Solved, recent_peaks
from ...physics.scales.norm import Norm
from ...physics.scales.scales import Scales
from ...schemes.pair import Schemes
from ...schemes.stages import Cause, Failure
from ..guards import EntropyGuard
from ..landing import Landing, Target
from ..source_error import SourceError
from ..step_lengths import SHORTEST_STEP
from ..stepper import SolvedStage, Step
from ..surface import SurfaceStepping, history_of_surface
from . import chebyshev
from .choice import ExplicitChoice
from .compartments import Compartment
from .spectrum import SpectralRadius
from .substeps import ErrorControl, Substeps

_MOST_REJECTIONS = 30
"""The most rejected substeps in a row. Their length has then shrunk by up to as many orders of
magnitude."""


class ExplicitStep(NamedTuple):
    """An explicit step, with the `target` that it has reached and the plan for the next."""

    step: Step
    target: Target
    explicit_plan: ExplicitPlan


class ExplicitStepper:
    """It takes explicit steps. All ranks call each method together.

    choice: it says whether they are worth their work.
    """

    def __init__(
        self,
        schemes: Schemes,
        guard: EntropyGuard,
        landing: Landing,
        norm: Norm,
        source_error: SourceError,
        choice: ExplicitChoice,
        surface: SurfaceStepping | None,
    ) -> None:
        self._surface = surface
        self.choice = choice
        self._schemes = schemes
        self._guard = guard
        self._landing = landing
        self._norm = norm
        self._source_error = source_error
        self._discretization = schemes.shared.discretization
        self._sizes = schemes.shared.sizes
        on_skin = [surface.on_skin] if surface else []
        self._spectral_radius = SpectralRadius([self._discretization, *on_skin])

    def is_due(self, history: History) -> bool:
        """Whether to try an explicit step: it would be the edge scheme's, and no pause is on."""
        if self.choice.is_forced:
            return True
        if history.explicit_plan.waiting:
            return False
        state = history.state
        return self._schemes.choose(state, state.scales, state.instant) is self._schemes.edge

    def step(
        self,
        history: History,
        stop: float,
        brief_length: Callable[[float], float],
        work: Counter[str],
    ) -> ExplicitStep | Failure:
        """Take a step that ends at `stop` at the latest, and count its evaluations in `work`.

        `brief_length` gives the length up to which a substep from some time is brief. If the
        entropy has risen by more than the work of the data explains, the step's events say so.
        """
        old = history.state
        substeps, scales = self._begin(history, stop)
        target = self._take_substeps(substeps, scales, stop, brief_length)
        work["explicit_evaluations"] += substeps.evaluations
        if isinstance(target, Failure):
            return target

        end = old.instant.with_time(target.data_time)
        # A species may have outgrown its scales during the substeps.
        largest_means = self._discretization.largest_means(substeps.moments[0])
        if (largest_means > HYSTERESIS * scales.density).any():
            scales = self._sizes.follow(scales, np.maximum(largest_means, old.peaks), end)
        dt = target.data_time - old.time
        stage = self._final_stage(substeps, history, Context(end, scales, dt, old.start))
        if isinstance(stage, Failure):
            return stage

        events = ["explicit_steps"]
        recent_states = [stage.state, *(state for state in history.past[:2] if state.order)]
        if self._guard.finds_rise(old, recent_states, chebyshev.ORDER, strict=True):
            events.append("entropy_rises")
        change = self._norm.of_change(stage.state.U - old.U, stage.state, history)
        if self._surface:
            change = max(change, self._surface.change(stage.state, old))
        explicit_plan = self.choice.after_explicit(substeps.explicit_plan, dt, change)
        return ExplicitStep(Step([stage], tuple(events)), target, explicit_plan)

    def _begin(self, history: History, stop: float) -> tuple[Substeps, Scales]:
        """Set up the substeps. Return them with their scales, which suit the end of the first."""
        old, explicit_plan = history.state, history.explicit_plan
        first_dt = explicit_plan.substep or history.plan.dt
        first_target = self._landing(old.time, first_dt, stop, warned=False)
        first_end = old.instant.with_time(first_target.data_time)
        scales = self._sizes.follow(old.scales, recent_peaks(history.past), first_end)
        if self._surface:
            scales = self._surface.feeding(scales, old, first_end.time)
        context = Context(old.instant, scales, start=old.start)
        operator = self._schemes.edge.operator(scales)
        compartments = [Compartment(operator, context, history, self._norm, self._sizes)]
        if surface := self._surface:
            own_history = history_of_surface(history)
            own_scales = surface.scales_after(own_history.past, replace(context, instant=first_end))
            own_context = Context(old.instant, own_scales, start=own_history.state.start)
            operator = surface.scheme.operator(own_scales)
            compartments.append(
                Compartment(operator, own_context, own_history, surface.own_norm, surface.sizes)
            )
        control = ErrorControl(self._source_error, self.choice.tolerance(explicit_plan))
        return Substeps(compartments, history, control, self._spectral_radius), scales

    def _take_substeps(
        self,
        substeps: Substeps,
        scales: Scales,
        stop: float,
        brief_length: Callable[[float], float],
    ) -> Target | Failure:
        """Take substeps until the step is complete, or no further one succeeds or pays.

        Return the target of the last one that was accepted, or a failure if none was.
        """
        callbacks = len(self._schemes.edge.operator(scales).rate.called_back)
        reached: Target | None = None
        accepted = 0
        rejected_in_a_row = 0
        while rejected_in_a_row < _MOST_REJECTIONS:
            now, explicit_plan = substeps.time, substeps.explicit_plan
            is_long_enough = explicit_plan.substep > SHORTEST_STEP * now
            if not (is_long_enough and self.choice.pays(explicit_plan, callbacks)):
                break
            target = self._landing(now, explicit_plan.substep, stop, warned=False)
            if reached:
                # If the walls or the medium ask for new scales, those are for the next step.
                end = scales.instant.with_time(target.data_time)
                if not self._sizes.still_hold(scales, end):
                    break
            if not substeps.attempt(target, is_brief=target.time - now <= brief_length(now)):
                rejected_in_a_row += 1
                continue
            reached = target
            accepted += 1
            rejected_in_a_row = 0
            is_complete = accepted >= self.choice.substeps_per_step(substeps.evaluations / accepted)
            if is_complete or target.time == stop or target.datum:
                break
        reason = "no explicit step met the tolerance and kept the densities within their bounds"
        return reached or Failure(Cause.EXPLICIT, reason, substep=substeps.explicit_plan.substep)

    def _final_stage(
        self, substeps: Substeps, history: History, context: Context
    ) -> SolvedStage | Failure:
        """The state at the end of the substeps, unless the data force it out of its bounds.

        It is made as if it solved one implicit stage from the start of the step.
        """
        scheme, old = self._schemes.edge, history.state
        operator = scheme.operator(context.scales)
        from_old = Combination(np.ones(1), [old], [old])
        context = scheme.posed(context, from_old)
        U, *of_surface = substeps.moments
        if self._surface:
            context = self._surface.with_moments(context, *of_surface)
        stage = Stage(operator.prepare(context), old.U)
        evaluation = operator.evaluate(self._discretization.stored(U), stage.context)
        has_mended = substeps.explicit_plan.rounds > 0
        if has_mended:
            failure = scheme.out_of_bounds(operator.forced(evaluation))
            if failure:
                return failure._replace(substep=substeps.explicit_plan.substep)

        state = self._schemes.shared.state_builder.state(operator, evaluation, stage, old.supplied)
        assert state.front_distances is not None
        supplied, *to_surface = substeps.supplied()
        state = state._replace(
            supplied=old.supplied + supplied,
            growth=operator.unseen_growth(evaluation, state.front_distances, context.tau),
            unsuited=old.unsuited,
            order=chebyshev.ORDER,
        )
        state = scheme.concluded(state, from_old)
        if self._surface:
            result = self._surface.after_substeps(Solved(state, evaluation), old, *to_surface)
            if isinstance(result, Failure):
                return result._replace(substep=substeps.explicit_plan.substep)
            state = result
        return SolvedStage(state, evaluation, from_old)
