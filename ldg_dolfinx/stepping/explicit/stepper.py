"""An explicit step of the edge scheme.

It consists of several substeps, which need the stored density alone. Finding w, the ranges and the
entropy costs as much as several of them, so that is done only at the end of the step.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.thresholds import HYSTERESIS, NEGLIGIBLE, ROUND_OFF
from ...physics.interfaces.context import Context, Stage
from ...physics.interfaces.effect import Combination
from ...physics.interfaces.state import ExplicitPlan, History, recent_peaks
from ...physics.scales.norm import Norm
from ...physics.scales.scales import Scales
from ...schemes.pair import Schemes
from ...schemes.stages import Cause, Failure
from ..guards import EntropyGuard
from ..landing import Landing, Target
from ..source_error import SourceError
from ..stepper import SolvedStage, Step
from . import chebyshev
from .choice import Choice
from .spectrum import SpectralRadius
from .substeps import ErrorControl, Substeps

_MOST_REJECTIONS = 30
"""In a row. The substep has then shrunk by up to as many orders of magnitude."""


class ExplicitStep(NamedTuple):
    step: Step
    target: Target
    explicit_plan: ExplicitPlan


class ExplicitStepper:
    def __init__(
        self,
        schemes: Schemes,
        guard: EntropyGuard,
        landing: Landing,
        norm: Norm,
        source_error: SourceError,
        choice: Choice,
    ) -> None:
        self.scheme, self._guard, self._landing = schemes.edge, guard, landing
        self._sizes, self._diagnostics = schemes.shared.sizes, schemes.shared.diagnostics
        self._norm, self._source_error, self._choice = norm, source_error, choice
        self._own = schemes.shared.discretization
        self._spectral_radius = SpectralRadius(self._own)

    def step(
        self, history: History, stop: float, instant: Callable[[float], float], work: Counter[str]
    ) -> ExplicitStep | Failure:
        """It ends at `stop` at the latest. `instant` gives the length of one at each time.

        If the entropy has risen by more than the work explains, its events say so.
        """
        old = history.state
        first = self._landing(
            old.time, history.explicit_plan.substep or history.plan.dt, stop, warned=False
        )
        scales = self._sizes.follow(
            old.scales, recent_peaks(history.past), old.instant.with_time(first.seen)
        )
        sizes = np.maximum(scales.density, NEGLIGIBLE * self._sizes.extent.density)
        substeps = Substeps(
            self.scheme.operator(scales),
            Context(old.instant, scales, start=old.start),
            history,
            ErrorControl(
                self._norm, self._source_error, self._choice.tolerance(history.explicit_plan)
            ),
            self._spectral_radius,
            sizes,
        )
        target = self._advance(substeps, scales, stop, instant)
        work["explicit_evaluations"] += substeps.evaluations
        if isinstance(target, Failure):
            return target
        end, largest = old.instant.with_time(target.seen), self._own.largest_means(substeps.U)
        if (largest > HYSTERESIS * scales.density).any():
            scales = self._sizes.follow(scales, np.maximum(largest, old.peaks), end)
        context = Context(end, scales, target.seen - old.time, old.start)
        link = self._concluded(substeps, history, context)
        if isinstance(link, Failure):
            return link

        events = ["explicit_steps"]
        recent = [link.state, *(state for state in history.past[:2] if state.order)]
        if self._guard.objects(old, recent, chebyshev.ORDER, strict=True):
            events.append("entropy_rises")
        change = self._norm.of_change(link.state.U - old.U, link.state, history)
        explicit_plan = self._choice.after_explicit(substeps.explicit_plan, context.tau, change)
        return ExplicitStep(Step([link], tuple(events)), target, explicit_plan)

    def _advance(
        self, substeps: Substeps, scales: Scales, stop: float, instant: Callable[[float], float]
    ) -> Target | Failure:
        """Take substeps until the step is complete, or no further one succeeds or pays."""
        reached: Target | None = None
        accepted = rejected = 0
        callbacks = len(self.scheme.operator(scales).rate.called_back)
        while rejected < _MOST_REJECTIONS:
            now, explicit_plan = substeps.time, substeps.explicit_plan
            if not (
                explicit_plan.substep > ROUND_OFF * now
                and self._choice.pays(explicit_plan, callbacks)
            ):
                break
            target = self._landing(now, explicit_plan.substep, stop, warned=False)
            if reached and not self._sizes.still_hold(
                scales, scales.instant.with_time(target.seen)
            ):
                break
            if not substeps.attempt(target, instant=target.time - now <= instant(now)):
                rejected += 1
                continue
            reached, accepted, rejected = target, accepted + 1, 0
            complete = accepted >= self._choice.substeps(substeps.evaluations / accepted)
            if complete or target.time == stop or target.datum:
                break
        reason = "no explicit step met the tolerance and kept the densities within their bounds"
        return reached or Failure(Cause.EXPLICIT, reason, substep=substeps.explicit_plan.substep)

    def _concluded(
        self, substeps: Substeps, history: History, context: Context
    ) -> SolvedStage | Failure:
        """The state at the end of the substeps, unless the data force it out of its bounds."""
        scheme, old = self.scheme, history.state
        operator, from_old = scheme.operator(context.scales), Combination(np.ones(1), [old], [old])
        stage = Stage(operator.prepare(scheme.posed(context, from_old)), old.U)
        found = operator.evaluate(self._own.stored(substeps.U), stage.context)
        if substeps.explicit_plan.rounds and (
            failure := scheme.out_of_bounds(operator.forced(found))
        ):
            return failure._replace(substep=substeps.explicit_plan.substep)
        state = self._diagnostics.state(operator, found, stage, old.supplied)
        assert state.front_distances is not None
        state = state._replace(
            supplied=old.supplied + substeps.supplied(),
            growth=operator.unseen_growth(found, state.front_distances, context.tau),
            unsuited=old.unsuited,
            order=chebyshev.ORDER,
        )
        return SolvedStage(scheme.concluded(state, from_old), found, from_old)
