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

FLATTENING = (1e-3, 1e-2, 1e-1, 1.0)
"""The shares by which unresolved cells flatten, tried in turn if the entropy would rise."""
LARGEST_RATIO = 8.0
"""Of a step to the shortest before it. Beyond it BDF magnifies errors, so SDIRK takes over."""

_FLATTENED_DISTANCE = 2
"""In faces from an unresolved cell. Nearer cells are flattened: that one, and its neighbours."""


class SolvedStage(NamedTuple):
    """A stage's `state` and evaluation, with the `combination` that has made its history."""

    state: State
    evaluation: Evaluation
    combination: Combination


class Step(NamedTuple):
    """The last of its `stages` is its result. If it is accepted, its `events` are counted."""

    stages: list[SolvedStage]
    events: tuple[str, ...] = ()

    @property
    def state(self) -> State:
        return self.stages[-1].state


class Attempt(NamedTuple):
    """A step to `time` that is to be tried.

    past: the accepted states, newest first.
    record: each species' largest size so far.
    work: counts the iterations, whether or not they lead anywhere.
    strict: whether it needs the tight tolerance.
    may_flatten: whether fronts may be flattened. Else a rise of the entropy at order 1 is accepted.
    """

    past: Sequence[State]
    time: float
    order: int
    record: np.ndarray
    work: Counter[str]
    strict: bool = False
    may_flatten: bool = True


class Stepper:
    """It takes steps by BDF, or by SDIRK where the past is too short or too uneven for that."""

    def __init__(self, schemes: Schemes, guard: EntropyGuard) -> None:
        self._schemes, self._shared, self.guard = schemes, schemes.shared, guard

    def step(self, attempt: Attempt) -> Step | Failure:
        """Take the step, and check its entropy.

        If that rises, the order must be lowered. At order 1 the step is solved again to the tight
        tolerance, and then with its fronts flattened.
        """
        old = attempt.past[0]
        instant = old.instant.with_time(attempt.time)
        for effect in self._shared.effects:
            instant = effect.instant_ahead(old, instant)
        scales = self._shared.sizes.follow(old.scales, recent_peaks(attempt.past), instant)
        if not self._shared.tolerances.loose:
            attempt = attempt._replace(strict=True)
        while True:
            stages = self._stages(attempt, instant, scales)
            if isinstance(stages, Failure):
                return stages
            if not self._raises_entropy(attempt, stages):
                return Step(stages)
            if attempt.order > 1:
                return Failure(Cause.ENTROPY)
            if attempt.strict and attempt.may_flatten:
                return self._flattened(attempt, instant, stages)
            if attempt.strict:
                return Step(stages, ("entropy_rises",))
            attempt = attempt._replace(strict=True)

    def _stages(
        self, attempt: Attempt, instant: Instant, scales: Scales
    ) -> list[SolvedStage] | Failure:
        past, order = attempt.past, attempt.order
        times = tuple([state.time for state in past])
        gaps = [a - b for a, b in zip((attempt.time, *times), times[:order], strict=False)]
        if len(gaps) < order or gaps[0] > LARGEST_RATIO * min(gaps):
            return self._stages_of_sdirk(attempt, instant, scales)
        tau, weights = formulas.bdf(attempt.time, times, order)
        link = self._stage(attempt, instant, tau, Combination(weights, past[:order], past), scales)
        return link if isinstance(link, Failure) else [link]

    def _stages_of_sdirk(
        self, attempt: Attempt, instant: Instant, scales: Scales
    ) -> list[SolvedStage] | Failure:
        """It needs no earlier states, and its local error is of order 5."""
        old, stages = attempt.past[0], list[SolvedStage]()
        dt = attempt.time - old.time
        for k, row in enumerate(formulas.SDIRK):
            is_last = k == len(row) - 1
            time = attempt.time if is_last else old.time + dt * float(row.sum())
            sources = [old, *(link.state for link in stages)]
            near = sorted(sources, key=lambda state: abs(state.time - time))
            combination = Combination(formulas.sdirk_stage(k), sources, near)
            tau = dt * float(row[k])
            link = self._stage(attempt, instant.with_time(time), tau, combination, scales)
            if isinstance(link, Failure):
                return link
            stages.append(link)
            scales = link.state.scales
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
        """Unless a `scheme` is given, the selector chooses one."""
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
        return solved if isinstance(solved, Failure) else SolvedStage(*solved, combination)

    def _raises_entropy(self, attempt: Attempt, stages: list[SolvedStage]) -> bool:
        recent = [link.state for link in reversed(stages)]
        if len(stages) == 1:
            recent += [state for state in attempt.past[:2] if state.order]
        return self.guard.objects(attempt.past[0], recent, attempt.order, strict=attempt.strict)

    def _flattened(
        self, attempt: Attempt, instant: Instant, rough: list[SolvedStage]
    ) -> Step | Failure:
        """Redo a backward Euler step, with just enough flattening at its fronts."""
        old, new = attempt.past[0], rough[0].state
        unhelped = Step(rough, ("flattened_steps", "entropy_rises"))
        if new.front_distances is None:
            return unhelped
        at_fronts = (new.front_distances < _FLATTENED_DISTANCE).any(axis=1)
        if not any_rank(self._shared.discretization.basis.comm, at_fronts.any()):
            return unhelped
        dt, euler = new.time - old.time, Combination(np.ones(1), [old], [old])
        for share in FLATTENING:
            easing = Easing(flattening=share / dt * at_fronts)
            link = self._stage(attempt, instant, dt, euler, new.scales, easing, new.scheme)
            if isinstance(link, Failure):
                return link
            if not self._raises_entropy(attempt, [link]):
                return Step([link], ("flattened_steps",))
        return unhelped
