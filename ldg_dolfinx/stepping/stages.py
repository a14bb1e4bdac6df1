"""One try at an implicit stage, by one scheme and in one way."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..constants import HYSTERESIS, LEAK, NOISE, PATIENCE
from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..discrete.sizes import Sizes
from ..models.bounds import how_to_free
from ..terms.context import NO_VARIABLES, PLAIN, Context, Easing, Stage
from ..terms.term import Evaluation
from . import formulas
from .continuation import continued
from .convergence import Tolerances
from .diagnostics import Diagnostics
from .iteration import Goal
from .linear import Reach
from .predictor import predict
from .schemes import Schemes
from .selection import SchemeSelector
from .state import State


class Task(NamedTuple):
    """A stage, and the way in which it is to be solved.

    history: U's, which combines so many `sources`. It was `supplied` that mass.
    near: the states for a guess, the nearest first.
    record: the largest sizes so far.
    strict: the loose tolerance will not do.
    sturdy: take the most robust linear solver.
    variable_history, potential_energy: the sources' combination of those, if they can change.
    """

    time: float
    tau: float
    history: np.ndarray
    supplied: np.ndarray
    sources: int
    near: Sequence[State]
    scales: Scales
    record: np.ndarray
    strict: bool
    edge: bool
    easing: Easing = PLAIN
    continued: bool = False
    sturdy: bool = False
    variable_history: np.ndarray | None = None
    potential_energy: float | None = None


class Cause(Enum):
    """Why there is no state."""

    NEWTON = auto()
    LINEAR_SOLVER = auto()
    BOUNDS = auto()
    CONTRAST = auto()
    HISTORY = auto()
    ENTROPY = auto()
    EXPLICIT = auto()


class Failure(NamedTuple):
    """`advice` is for the user, if the run ends for this `reason`.

    `substep` is the length that an explicit step had come down to.
    """

    cause: Cause
    reason: str = ""
    advice: str = ""
    substep: float = 0.0


class Solved(NamedTuple):
    state: State
    found: Evaluation


class StageSolver:
    """With `fixed_steps`, a step is worth a continuation."""

    def __init__(
        self,
        discretization: Discretization,
        sizes: Sizes,
        selector: SchemeSelector,
        schemes: Schemes,
        tolerances: Tolerances,
        *,
        fixed_steps: bool,
    ) -> None:
        self.selector, self.schemes, self.tolerances = selector, schemes, tolerances
        self.diagnostics, self.fronts = Diagnostics(discretization), schemes.fronts
        self._sizes, self.physics = sizes, discretization.physics
        self._comm, self.potential = discretization.basis.comm, discretization.potential
        self._fixed_steps = fixed_steps

    def can_continue(self, edge: bool) -> bool:
        return self._fixed_steps if edge else self.selector.prefers_paper

    def solve(self, task: Task, work: Counter[str]) -> Solved | Failure:
        return self._by_edge(task, work) if task.edge else self._by_paper(task, work)

    def _by_paper(self, task: Task, work: Counter[str]) -> Solved | Failure:
        if (
            task.sources > 1
            and max(self.fronts.shortfall(task.history, task.scales.density).tolist()) > LEAK
        ):
            return Failure(Cause.HISTORY)
        near = [state for state in task.near if state.order] or task.near[:1]
        times, values = tuple([state.time for state in near]), [state.W for state in near]
        guess = predict(self._comm, task.time, times, values, task.scales.w)
        solved = self._solve(task, near[0], None if guess is values[0] else guess, None, work)
        if isinstance(solved, Failure):
            return solved
        if self.selector.takes_edge(solved.state, task.scales, task.time):
            return Failure(Cause.CONTRAST)
        return self._forced(solved.found, task) or solved

    def _by_edge(self, task: Task, work: Counter[str]) -> Solved | Failure:
        old, times = task.near[0], tuple([state.time for state in task.near])
        # To the full order, since Newton's method stops before it has corrected a small seed.
        values = [state.U for state in task.near]
        moments = predict(self._comm, task.time, times, values, task.scales.density, task.sources)
        while True:
            operator = self.schemes.edge_operator(task.scales)
            solved = self._solve(
                task,
                old,
                None if moments is old.U else operator.discretization.stored(moments),
                PATIENCE,
                work,
            )
            if isinstance(solved, Failure):
                return solved
            # The floors and the traces must suit the sizes at the stage's end.
            new, scales = solved.state, task.scales
            if not max((new.peaks / scales.density).tolist()) > HYSTERESIS:
                break
            scales = self._sizes.follow(scales, np.maximum(new.peaks, old.peaks), task.time)
            task, moments = task._replace(scales=scales, continued=False), new.U

        # What others lack, they also feed as a lack.
        sizes = np.maximum(np.maximum(task.record, scales.fed(task.time)), scales.density)
        shortfall = self.fronts.shortfall(new.U, sizes)
        if max(shortfall.tolist()) > NOISE:
            if task.sources > 1 and (shortfall - self.fronts.shortfall(old.U, sizes)).max() > NOISE:
                return Failure(Cause.HISTORY)
            if failure := self.beyond(shortfall / LEAK):
                return failure
        if failure := self._forced(solved.found, task):
            return failure
        distances = self.fronts.distances(new.W, new.U, new.scales, new.time)
        growth = operator.unseen_growth(solved.found, distances, abs(task.time - old.time))
        return Solved(new._replace(growth=growth), solved.found) if growth else solved

    def _solve(
        self,
        task: Task,
        old: State,
        predicted: np.ndarray | None,
        patience: int | None,
        work: Counter[str],
    ) -> Solved | Failure:
        start = old.start
        context = Context(task.time, task.scales, task.tau, start, task.easing, _extrapolated(task))
        reach = self.schemes.reach(task.edge, context, sturdy=task.sturdy)
        newton = self.schemes.newton(task.edge, task.scales, reach)
        operator = newton.operator
        stage = Stage(context, task.history, variable_history=task.variable_history)
        loose = 0.0 if task.strict else self.tolerances.loose
        goal = Goal(
            self.tolerances.tight,
            loose,
            patience,
            hasty=bool(patience) and self.can_continue(task.edge),
        )
        if task.continued:
            outcome = continued(newton, stage, goal, work)
        else:
            guess = operator.coordinates(start)
            if predicted is not None and newton.policy != "frozen":
                guess = operator.guess(stage.context, predicted)
            outcome = newton.solve(stage, guess, goal, work)
        if outcome.linear and reach is Reach.NEAR:
            self.schemes.policy.note_failure(operator.stiffness(context), task.tau)
            return self._solve(task, old, predicted, patience, work)
        if outcome.found is None:
            return Failure(Cause.LINEAR_SOLVER if outcome.linear else Cause.NEWTON, outcome.reason)
        operator.check(outcome.found)
        if len(variables := outcome.variables):
            stage = stage.within(variables=variables)
        found, lent = operator.mended(outcome.found)
        state = self.diagnostics.state(operator, found, stage, task.supplied, lent)
        if found.U is not outcome.found.U:
            state = state._replace(unmended=found.point.X)
        if task.potential_energy is not None:
            state = self.diagnostics.with_potential_work(state, stage, task.potential_energy)
        if len(variables):
            record = np.maximum(old.variable_record, np.abs(variables))
            state = state._replace(
                variables=variables, variable_record=record, variable_reach=outcome.reach
            )
        streak = (old.continued + 1) * task.continued
        return Solved(state._replace(continued=streak, unsuited=old.unsuited), found)

    def _forced(self, found: Evaluation, task: Task) -> Failure | None:
        return self.beyond(self.schemes.operator(task.edge, task.scales).forced(found))

    def beyond(self, shares: np.ndarray | None) -> Failure | None:
        """If a part's share exceeds 1."""
        if shares is None:
            return None
        part = int(shares.argmax())
        if not shares[part] > 1:
            return None
        species = int(np.abs(self.physics.parts.slopes[part]).argmax())
        name = self.physics.names[species]
        at_zero = part == species and not self.physics.origins.moved[species]
        advice = how_to_free(name) if at_zero else "If it may go further, widen its bounds."
        return Failure(Cause.BOUNDS, f"'{name}' is forced out of its bounds", f" {advice}")


def _extrapolated(task: Task) -> np.ndarray:
    """A guess of the variables."""
    if task.variable_history is None:
        return NO_VARIABLES
    near = task.near[: task.sources + 1]
    weights = formulas.extrapolations(task.time, tuple([state.time for state in near]))[-1]
    return weights @ [state.variables for state in near]
