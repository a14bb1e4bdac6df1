"""One attempt at a step of a given length and order, from the accepted states before it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..constants import FLATTENING, LARGEST_RATIO
from ..discrete.roots import Roots
from ..discrete.scales import Scales
from ..discrete.sizes import Sizes
from ..parallel import any_rank
from ..spaces.reductions import combine
from ..terms.context import PLAIN, Easing
from ..terms.term import Evaluation
from . import formulas
from .guards import EntropyGuard
from .remedies import solve_stage
from .stages import Cause, Failure, StageSolver, Task
from .state import State, recent_peaks


class Link(NamedTuple):
    """A stage's `state`, whose history combined the `sources` with these `weights`."""

    state: State
    found: Evaluation
    weights: np.ndarray
    sources: Sequence[State]


class Step(NamedTuple):
    """The last of its `stages` is its result. If it is accepted, its `events` are counted."""

    stages: list[Link]
    events: tuple[str, ...] = ()

    @property
    def state(self) -> State:
        return self.stages[-1].state


class Attempt(NamedTuple):
    """`past` lists the accepted states, newest first, and `record` has their largest sizes.

    `work` counts the iterations, whether or not they lead anywhere. `strict` says that the loose
    tolerance will not do. Without `may_flatten`, a rise of the entropy at order 1 is accepted.
    """

    past: Sequence[State]
    time: float
    order: int
    record: np.ndarray
    work: Counter[str]
    strict: bool = False
    may_flatten: bool = True


class Stepper:
    def __init__(
        self, sizes: Sizes, roots: Roots, solver: StageSolver, guard: EntropyGuard
    ) -> None:
        self._sizes, self._roots, self._solver, self.guard = sizes, roots, solver, guard

    def step(self, attempt: Attempt) -> Step | Failure:
        """If the entropy rises, the order must be lowered. At order 1 the step is solved again to
        the tight tolerance, and then with its fronts flattened."""
        past, order = attempt.past, attempt.order
        self._roots.follow(past[0].scales, past[0].variable_record, attempt.time)
        self._solver.physics.hold(past[0].variables)
        scales = self._sizes.follow(past[0].scales, recent_peaks(past), attempt.time)
        strict = attempt.strict or not self._solver.tolerances.loose
        while True:
            stages = self._stages(attempt, scales, strict)
            if isinstance(stages, Failure):
                return stages
            if not self._raises_entropy(attempt, stages, strict):
                return Step(stages)
            if order > 1:
                return Failure(Cause.ENTROPY)
            if strict and not attempt.may_flatten:
                return Step(stages, ("entropy_rises",))
            if strict:
                return self._flattened(attempt, stages)
            strict = True

    def _stages(self, attempt: Attempt, scales: Scales, strict: bool) -> list[Link] | Failure:
        past, time, order = attempt.past, attempt.time, attempt.order
        times = tuple([state.time for state in past])
        gaps = [a - b for a, b in zip((time, *times), times[:order], strict=False)]
        if len(gaps) == order and gaps[0] <= LARGEST_RATIO * min(gaps):
            tau, weights = formulas.bdf(time, times, order)
            link = self._stage(attempt, time, tau, weights, past[:order], past, scales, strict)
            return link if isinstance(link, Failure) else [link]
        # SDIRK needs no history, and its local error is of order 5.
        dt, states, stages = gaps[0], [past[0]], list[Link]()
        for k, row in enumerate(formulas.SDIRK):
            when = time if k == len(row) - 1 else past[0].time + dt * float(row.sum())
            near = sorted(states, key=lambda state: abs(state.time - when))
            given = when, dt * float(row[k]), formulas.sdirk_stage(k), states[:], near
            link = self._stage(attempt, *given, scales, strict)
            if isinstance(link, Failure):
                return link
            states, stages, scales = [*states, link.state], [*stages, link], link.state.scales
        return stages

    def _stage(
        self,
        attempt: Attempt,
        time: float,
        tau: float,
        weights: np.ndarray,
        sources: Sequence[State],
        near: Sequence[State],
        scales: Scales,
        strict: bool,
        easing: Easing = PLAIN,
    ) -> Link | Failure:
        history = combine(weights, [state.U for state in sources])
        supplied = combine(weights, [state.supplied for state in sources])
        edge = easing is not PLAIN or self._solver.selector.takes_edge(near[0], scales, time)
        given = history, supplied, len(sources), near, scales, attempt.record, strict, edge, easing
        task = Task(time, tau, *given)
        if len(sources[0].variables):
            task = task._replace(variable_history=weights @ [state.variables for state in sources])
        if self._solver.potential.varies:
            energies = [state.potential_energy for state in sources]
            task = task._replace(potential_energy=float(weights @ energies))
        solved = solve_stage(self._solver, task, attempt.work)
        return solved if isinstance(solved, Failure) else Link(*solved, weights, sources)

    def _raises_entropy(self, attempt: Attempt, stages: list[Link], strict: bool) -> bool:
        recent = [link.state for link in reversed(stages)]
        if len(stages) == 1:
            recent += [state for state in attempt.past[:2] if state.order]
        return self.guard.objects(attempt.past[0], recent, attempt.order, strict=strict)

    def _flattened(self, attempt: Attempt, rough: list[Link]) -> Step | Failure:
        """Redo a backward Euler step, with just enough flattening at its fronts."""
        old, new, fronts = attempt.past[0], rough[0].state, self._solver.fronts
        dt, near = (
            new.time - old.time,
            (fronts.distances(new.W, new.U, new.scales, new.time) < 2).any(axis=1),
        )
        for share in FLATTENING if new.edge and any_rank(fronts.comm, near.any()) else ():
            given = new.time, dt, np.ones(1), [old], [old], new.scales, True
            link = self._stage(attempt, *given, Easing(flattening=share / dt * near))
            if isinstance(link, Failure):
                return link
            if not self._raises_entropy(attempt, [link], strict=True):
                return Step([link], ("flattened_steps",))
        return Step(rough, ("flattened_steps", "entropy_rises"))
