"""What the time stepping asks of a scheme, and what the two schemes do alike."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..mesh.spaces.reductions import combine
from ..models.bounds import how_to_free
from ..newton.iteration import Goal, Outcome
from ..newton.linear import Difficulty, Needs
from ..newton.newton import Newton
from ..newton.options import Solver
from ..newton.pool import NewtonPool
from ..physics.discretization import Discretization
from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.effect import Combination, Effect
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.state import History, Solved, State
from ..physics.interfaces.term import Evaluation
from ..physics.scales.convergence import Tolerances
from ..physics.scales.scales import Scales
from ..physics.scales.sizes import Sizes
from .edge.fronts import FrontFinder
from .stages import Cause, Failure, Task
from .state_builder import StateBuilder


class SchemeResources(NamedTuple):
    """The parts of a run's method that both schemes use."""

    discretization: Discretization
    sizes: Sizes
    effects: Sequence[Effect]
    fronts: FrontFinder
    state_builder: StateBuilder
    pool: NewtonPool
    tolerances: Tolerances


def resources_for(
    discretization: Discretization,
    sizes: Sizes,
    effects: Sequence[Effect],
    tolerances: Tolerances,
    options: Solver,
) -> SchemeResources:
    return SchemeResources(
        discretization=discretization,
        sizes=sizes,
        effects=effects,
        fronts=FrontFinder(discretization, sizes.nominal),
        state_builder=StateBuilder(discretization),
        pool=NewtonPool(discretization, effects, options),
        tolerances=tolerances,
    )


class OperatorKeeper:
    """It keeps the operator that `make` has given, for as long as that suits the scales."""

    def __init__(self, make: Callable[[Scales], Operator]) -> None:
        self._make = make
        self._operator: Operator | None = None

    def __call__(self, scales: Scales) -> Operator:
        if self._operator is None or not self._operator.suits(scales):
            self._operator = self._make(scales)
        return self._operator


class Scheme(ABC):
    """A discretisation in space, with the way in which its stages are solved.

    All ranks call each method together.

    name: as the option `scheme` has it.
    proves_entropy_decay: whether an exact step of backward Euler cannot raise a convex entropy.
    needs: what it asks of the linear solvers.
    can_continue: whether a stage that has failed is worth a continuation.
    """

    name: str
    proves_entropy_decay: bool

    def __init__(self, shared: SchemeResources, needs: Needs, *, can_continue: bool) -> None:
        self._shared = shared
        self.needs = needs
        self.can_continue = can_continue
        self._operators = self.operators_of(shared.discretization, shared.sizes.nominal)

    # What each scheme must give.

    @abstractmethod
    def operators_of(self, discretization: Discretization, nominal: Scales) -> OperatorKeeper:
        """The source of operators for the run's own problem, or for one with other numbers."""

    @abstractmethod
    def steady_operator(self, discretization: Discretization, scales: Scales) -> Operator:
        """The operator for a branch of steady states.

        Where the equations determine a field only up to a constant, its Jacobian does not fix that.
        """

    @abstractmethod
    def solve(self, task: Task, work: Counter[str]) -> Solved | Failure:
        """Try the stage once, in the task's way. The iterations are counted in `work`."""

    @abstractmethod
    def continued(self, newton: Newton, stage: Stage, goal: Goal, work: Counter[str]) -> Outcome:
        """Reach the stage's solution through those of easier stages."""

    @abstractmethod
    def greatest_power(self, states: Sequence[State]) -> float:
        """A bound on the rate of work of reactions, sources and walls between these states."""

    def warnings(self, history: History, solved: Solved) -> list[str]:
        """What the user must know of an accepted step that follows this history."""
        return []

    # What both do alike.

    def operator(self, scales: Scales) -> Operator:
        """The scheme's equations on the run's mesh, for these scales."""
        return self._operators(scales)

    def newton(self, scales: Scales, difficulty: Difficulty = Difficulty.STIFF) -> Newton:
        """Newton's method for that operator, with the linear solver for this difficulty."""
        return self._shared.pool.solver(self.operator(scales), scales, difficulty, self.needs)

    def difficulty(self, context: Context) -> Difficulty:
        """The difficulty of a stage, which decides its linear solver."""
        stiffness = self.operator(context.scales).stiffness(context)
        return self._shared.pool.policy.difficulty(stiffness, context.tau, self.needs)

    def has_more_robust_solver(self) -> bool:
        """Whether there is a more robust linear solver than its usual one."""
        policy = self._shared.pool.policy
        usual = policy.solver(Difficulty.STIFF, self.needs)
        return policy.solver(Difficulty.SEVERE, self.needs) != usual

    def posed(self, context: Context, combination: Combination) -> Context:
        """The context of a stage, with all that the effects add to it."""
        for effect in self._shared.effects:
            context = effect.pose(context, combination)
        return context

    def concluded(self, state: State, combination: Combination) -> State:
        """The result of a stage, with all that the effects add to it."""
        for effect in self._shared.effects:
            state = effect.conclude(state, combination)
        return state

    def out_of_bounds(self, excesses: np.ndarray | None) -> Failure | None:
        """The failure, if the data force a part out of its bounds.

        The `excesses` are those of `Operator.forced`. They say by part how hard the data push it
        beyond its bound, and more than 1 is too hard.
        """
        if excesses is None or not excesses.max() > 1:
            return None
        equations = self._shared.discretization.equations
        part = int(excesses.argmax())
        # For a complement, name the species that takes most of it per unit.
        species = int(np.abs(equations.parts.slopes[part]).argmax())
        name = equations.names[species]
        is_bound_zero = part == species and not equations.origins.moved[species]
        advice = how_to_free(name) if is_bound_zero else "If it may go further, widen its bounds."
        return Failure(Cause.BOUNDS, f"'{name}' is forced out of its bounds", f" {advice}")

    def _by_newton(
        self,
        task: Task,
        old: State,
        predicted: np.ndarray | None,
        patience: int | None,
        work: Counter[str],
    ) -> Solved | Failure:
        """Solve the stage that starts from `old` by Newton's method, or by a continuation.

        The `predicted` coordinates, if there are any, are the guess. `patience` is as in a `Goal`.
        """
        shared, start = self._shared, old.start
        context = Context(task.instant, task.scales, task.tau, start, task.easing)
        context = self.posed(context, task.combination)
        difficulty = Difficulty.SEVERE if task.robust else self.difficulty(context)
        newton = self.newton(task.scales, difficulty)
        operator = newton.operator
        stage = Stage(operator.prepare(context), task.history)
        goal = Goal(
            tolerance=shared.tolerances.tight,
            loose=0.0 if task.strict else shared.tolerances.loose,
            patience=patience,
            fails_fast=bool(patience) and self.can_continue,
        )
        if task.continued:
            work["continuations"] += 1
            outcome = self.continued(newton, stage, goal, work)
        else:
            guess = operator.coordinates(start)
            # A frozen Jacobian is made at the guess, which must therefore be the last state.
            if predicted is not None and newton.jacobian_policy != "frozen":
                guess = operator.guess(stage.context, predicted)
            outcome = newton.solve(stage, guess, goal, work)

        if outcome.linear_solver_failed and difficulty is Difficulty.MILD:
            shared.pool.policy.note_failure(operator.stiffness(context), task.tau)
            return Failure(Cause.INCOMPLETE_FACTORS)
        if outcome.evaluation is None:
            cause = Cause.LINEAR_SOLVER if outcome.linear_solver_failed else Cause.NEWTON
            return Failure(cause, outcome.reason)
        state, evaluation = self.mended_state(
            operator, outcome.evaluation, outcome.stage, task.combination
        )
        state = state._replace(
            continued=old.continued + 1 if task.continued else 0,
            unsuited=old.unsuited,
        ).with_extras(outcome.extras)
        return Solved(self.concluded(state, task.combination), evaluation)

    def mended_state(
        self, operator: Operator, solution: Evaluation, stage: Stage, combination: Combination
    ) -> Solved:
        """The state of a solution, whose means are mended if they must be."""
        operator.check(solution)
        mended, lent = operator.mended(solution)
        # The formula combines the masses that have been supplied as it does the moments, so that
        # the balance of mass holds.
        supplied = combine(combination.weights, [state.supplied for state in combination.sources])
        state = self._shared.state_builder.state(operator, mended, stage, supplied, lent)
        if mended is not solution:
            state = state._replace(unmended=solution.iterate.X)
        return Solved(state, mended)
