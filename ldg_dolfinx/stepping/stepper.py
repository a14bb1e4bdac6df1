"""One attempt at an implicit step of a given length and order, from the accepted states."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.parallel import any_rank
from ..formulas.instant import Instant
from ..mesh.spaces.reductions import combine
from ..physics.interfaces.context import PLAIN, Easing
from ..physics.interfaces.effect import Combination
from ..physics.interfaces.state import State, recent_peaks
from ..physics.interfaces.term import Evaluation
from ..physics.scales.scales import Scales
from ..schemes.pair import Schemes
from ..schemes.stages import Cause, Failure, Task
from . import formulas
from .guards import EntropyGuard
from .remedies import solve_stage
from .surface import SurfaceStepping

_LARGEST_RATIO = 8.0
"""The largest ratio of a step to the shortest before it. Beyond it BDF magnifies errors, so SDIRK
takes over."""
_FLATTENING_SHARES = (1e-3, 1e-2, 1e-1, 1.0)
"""*Flattening* lets the density in a cell at a front decay towards its mean, which lowers the
entropy. These are its rate times the step's length, and are tried in turn if the entropy rises."""
_FLATTENED_DISTANCE = 2
"""A cell is flattened if fewer than so many faces separate it from an unresolved cell. That takes
in the unresolved cells and their neighbours."""


class SolvedStage(NamedTuple):
    """A stage's `state` and evaluation, with the `combination` that has made its history."""

    state: State
    evaluation: Evaluation
    combination: Combination


class Step(NamedTuple):
    """A step that has been solved, but whose error is still to be judged.

    stages: its stages. The last is its result.
    events: the names of the statistics that it counts for, if it is accepted.
    """

    stages: list[SolvedStage]
    events: tuple[str, ...] = ()

    @property
    def state(self) -> State:
        return self.stages[-1].state


class Attempt(NamedTuple):
    """A step of this `order` to `time` that is to be tried.

    past: the accepted states, newest first.
    record: each species' largest size so far.
    work: it counts the iterations, whether or not they lead anywhere.
    strict: whether the step needs the tight tolerance.
    has_risen: whether an earlier step has raised the entropy. No front is then flattened.
    """

    past: Sequence[State]
    time: float
    order: int
    record: np.ndarray
    work: Counter[str]
    strict: bool = False
    has_risen: bool = False


class Stepper:
    """It takes steps by BDF, or by SDIRK where the past is too short or too uneven for that."""

    def __init__(
        self, schemes: Schemes, guard: EntropyGuard, surface: SurfaceStepping | None
    ) -> None:
        self._surface = surface
        self._schemes = schemes
        self._shared = schemes.shared
        self._guard = guard

    def step(self, attempt: Attempt) -> Step | Failure:
        """Take the step, and check its entropy. All ranks call it together.

        If the entropy rises, the order must be lowered. At order 1 the step is solved again to the
        tight tolerance, and then with its fronts flattened.
        """
        old = attempt.past[0]
        instant = old.instant.with_time(attempt.time)
        for effect in self._shared.effects:
            instant = effect.instant_ahead(old, instant)
        scales = self._shared.sizes.follow(old.scales, recent_peaks(attempt.past), instant)
        if self._surface:
            scales = self._surface.feeding(scales, old, attempt.time)
        if not self._shared.tolerances.loose:
            attempt = attempt._replace(strict=True)
        while True:
            stages = self._stages(attempt, instant, scales)
            if isinstance(stages, Failure):
                return stages
            if not self._raises_entropy(attempt, stages):
                return Step(stages)
            if self._guard.lets_stand(has_risen=attempt.has_risen):
                return Step(stages, ("entropy_rises",))
            if attempt.order > 1:
                return Failure(Cause.ENTROPY)
            if not attempt.strict:
                attempt = attempt._replace(strict=True)
            elif not attempt.has_risen:
                return self._flattened(attempt, instant, stages)
            else:
                return Step(stages, ("entropy_rises",))

    def _stages(
        self, attempt: Attempt, instant: Instant, scales: Scales
    ) -> list[SolvedStage] | Failure:
        """Solve the one stage of BDF, or else the stages of SDIRK."""
        past, order = attempt.past, attempt.order
        times = tuple([state.time for state in past])
        # The lengths of this step and of the earlier ones that the formula spans.
        ends = (attempt.time, *times)
        lengths = [end - start for end, start in zip(ends, times[:order], strict=False)]
        if len(lengths) < order or lengths[0] > _LARGEST_RATIO * min(lengths):
            return self._stages_of_sdirk(attempt, instant, scales)
        tau, weights = formulas.bdf(attempt.time, times, order)
        stage = self._stage(attempt, instant, tau, Combination(weights, past[:order], past), scales)
        return stage if isinstance(stage, Failure) else [stage]

    def _stages_of_sdirk(
        self, attempt: Attempt, instant: Instant, scales: Scales
    ) -> list[SolvedStage] | Failure:
        """Solve the stages of SDIRK, which needs no earlier states. Its local error has order 5."""
        old = attempt.past[0]
        dt = attempt.time - old.time
        stages: list[SolvedStage] = []
        for k, row in enumerate(formulas.SDIRK):
            is_last = k == len(row) - 1
            time = attempt.time if is_last else old.time + dt * float(row.sum())
            sources = [old, *(earlier.state for earlier in stages)]
            nearest_first = sorted(sources, key=lambda state: abs(state.time - time))
            combination = Combination(formulas.sdirk_stage(k), sources, nearest_first)
            tau = dt * float(row[k])
            stage = self._stage(attempt, instant.with_time(time), tau, combination, scales)
            if isinstance(stage, Failure):
                return stage
            stages.append(stage)
            scales = stage.state.scales
        return stages

    def _stage(
        self,
        attempt: Attempt,
        instant: Instant,
        tau: float,
        combination: Combination,
        scales: Scales,
        easing: Easing = PLAIN,
        scheme: str | None = None,
    ) -> SolvedStage | Failure:
        """Solve one stage, whose arguments are as in a `Task`.

        Unless the name of a `scheme` is given, the selector chooses one.
        """
        task = Task(
            instant=instant,
            tau=tau,
            combination=combination,
            history=combine(combination.weights, [state.U for state in combination.sources]),
            scales=scales,
            record=attempt.record,
            strict=attempt.strict,
            scheme=scheme or self._schemes.choose(combination.near[0], scales, instant).name,
            easing=easing,
        )
        solved = solve_stage(self._schemes, task, attempt.work)
        if self._surface and not isinstance(solved, Failure):
            solved = self._surface.with_state(solved, combination)
        if isinstance(solved, Failure):
            return solved
        return SolvedStage(solved.state, solved.evaluation, combination)

    def _raises_entropy(self, attempt: Attempt, stages: list[SolvedStage]) -> bool:
        """Whether the step raises the entropy by more than the work explains.

        The rate of work is taken at its stages. BDF has only one, so the last two states count too,
        but for that at t = 0, which has no rates.
        """
        recent_states = [stage.state for stage in reversed(stages)]
        if len(stages) == 1:
            recent_states += [state for state in attempt.past[:2] if state.order]
        return self._guard.finds_rise(
            attempt.past[0], recent_states, attempt.order, strict=attempt.strict
        )

    def _flattened(
        self, attempt: Attempt, instant: Instant, unflattened: list[SolvedStage]
    ) -> Step | Failure:
        """Repeat a step of backward Euler with just enough flattening at its fronts.

        If none is enough, or there are no fronts, the `unflattened` step stands.
        """
        old, new = attempt.past[0], unflattened[0].state
        with_rise = Step(unflattened, ("flattened_steps", "entropy_rises"))
        if new.front_distances is None:
            return with_rise
        is_at_front = (new.front_distances < _FLATTENED_DISTANCE).any(axis=1)
        if not any_rank(self._shared.discretization.basis.comm, is_at_front.any()):
            return with_rise
        dt = new.time - old.time
        euler = Combination(np.ones(1), [old], [old])
        for share in _FLATTENING_SHARES:
            easing = Easing(flattening=share / dt * is_at_front)
            stage = self._stage(attempt, instant, dt, euler, new.scales, easing, new.scheme)
            if isinstance(stage, Failure):
                return stage
            if not self._raises_entropy(attempt, [stage]):
                return Step([stage], ("flattened_steps",))
        return with_rise
