"""The edge scheme, as the time stepping sees it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...base.parallel import largest
from ...base.thresholds import ABSENT, HYSTERESIS, LEAK, NOISE, TRACE
from ...newton.iteration import PATIENCE, Goal, Outcome
from ...newton.linear import Difficulty, Needs
from ...newton.newton import Newton
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Stage
from ...physics.interfaces.effect import Combination
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import EDGE, History, Solved, State
from ...physics.scales.scales import Scales
from ..continuation import through_added_diffusion
from ..predictor import predict
from ..scheme import OperatorKeeper, Scheme, SchemeResources
from ..stages import Cause, Failure, Task
from .fronts import FrontFinder
from .operator import EdgeOperator

_KRYLOV_TRACE = 1e-12
"""This takes the place of TRACE with an iterative linear solver, which spreads its error over the
whole domain."""

_WORK_FACTOR = 2
"""The scheme has no exact balance of entropy, so a step may raise the entropy by so many times the
positive work of reactions, sources and walls."""


class EdgeScheme(Scheme):
    """The scheme whose unknown is the stored density.

    With `fixed_steps`, the user has chosen the steps' lengths. A stage that has failed may then be
    tried again by a continuation, through stages with added diffusion.

    trace: the share of a species' size that does not react.
    """

    name = EDGE
    proves_entropy_decay = False

    def __init__(self, shared: SchemeResources, *, fixed_steps: bool) -> None:
        needs = Needs(amplifies_errors=shared.discretization.equations.structure.reacts)
        is_direct = shared.pool.policy.solver(Difficulty.STIFF, needs).direct
        self.trace = TRACE if is_direct else _KRYLOV_TRACE
        super().__init__(shared, needs, can_continue=fixed_steps)

    def operators_of(self, discretization: Discretization, nominal: Scales) -> OperatorKeeper:
        if discretization is self._shared.discretization:
            fronts = self._shared.fronts
        else:
            fronts = FrontFinder(discretization, nominal)
        return OperatorKeeper(
            lambda scales: EdgeOperator(discretization, fronts, scales, self.trace)
        )

    def steady_operator(self, discretization: Discretization, scales: Scales) -> Operator:
        fronts = FrontFinder(discretization, scales)
        return EdgeOperator(discretization, fronts, scales, TRACE, pins_levels=False)

    def operator(self, scales: Scales) -> EdgeOperator:
        operator = super().operator(scales)
        assert isinstance(operator, EdgeOperator)
        return operator

    def solve(self, task: Task, work: Counter[str]) -> Solved | Failure:
        solved = self._solve_with_suitable_scales(task, work)
        if isinstance(solved, Failure):
            return solved
        return self.judged(solved, task.combination, task.record)

    def predicted(self, time: float, combination: Combination, scales: Scales) -> np.ndarray | None:
        """Extrapolate the moments to the time of a stage, unless it has only one state before it.

        That has the formula's full order, since Newton's method stops before it corrects a seed.
        """
        return predict(
            self._shared.discretization.basis.comm,
            time,
            tuple([state.time for state in combination.near]),
            [state.U for state in combination.near],
            scales.density,
            least=len(combination.sources),
        )

    def judged(
        self, solved: Solved, combination: Combination, record: np.ndarray
    ) -> Solved | Failure:
        """Check the bounds of a solution, and note in its state how fast any seeds grow.

        The other arguments are as in a `Task`.
        """
        new, evaluation = solved.state, solved.evaluation
        operator = self.operator(new.scales)
        failure = self._failure_of_mending(new, combination, record)
        if failure is None:
            failure = self.out_of_bounds(operator.forced(evaluation))
        if failure is not None:
            return failure

        assert new.front_distances is not None
        old = combination.near[0]
        growth = operator.unseen_growth(evaluation, new.front_distances, abs(new.time - old.time))
        return Solved(new._replace(growth=growth), evaluation)

    def continued(self, newton: Newton, stage: Stage, goal: Goal, work: Counter[str]) -> Outcome:
        return through_added_diffusion(newton, stage, goal, work)

    def greatest_power(self, states: Sequence[State]) -> float:
        powers = [max(state.rates.work, 0) + max(state.rates.boundary_work, 0) for state in states]
        return _WORK_FACTOR * max(powers)

    def warnings(self, history: History, solved: Solved) -> list[str]:
        """Warn of species that would grow, but are too scarce to react.

        Such a species has either died out, or starts below the iterative solver's trace.
        """
        discretization = self._shared.discretization
        old, iterate = history.state, solved.evaluation.iterate
        sizes = solved.state.scales.density
        is_first_step = old.order == 0
        has_died = (sizes <= HYSTERESIS * ABSENT) & (history.record > HYSTERESIS * ABSENT)
        if not (is_first_step or has_died.any()):
            return []

        own_rates = iterate.means.tangent.diagonal(0, 1, 2)
        would_grow = largest(discretization.basis.comm, (own_rates > 0).any(axis=0)) > 0
        names = discretization.equations.names
        warnings = []
        for i in np.flatnonzero(would_grow & has_died).tolist():
            warnings.append(
                f"'{names[i]}' has fallen below {ABSENT:g} and counts as absent, but would now "
                "grow. Its return is not resolved."
            )
        if is_first_step:
            is_scarce = (old.lowest > TRACE * sizes) & (old.lowest < iterate.traces[: len(sizes)])
            for i in np.flatnonzero(would_grow & is_scarce).tolist():
                warnings.append(
                    f"'{names[i]}' starts below {_KRYLOV_TRACE:g} of its size in places, where the "
                    "iterative solver keeps it from growing. If that seed matters, choose the "
                    "direct one."
                )
        return warnings

    def _solve_with_suitable_scales(self, task: Task, work: Counter[str]) -> Solved | Failure:
        """Solve the stage, and again with new scales for as long as the solution outgrows them.

        The floors and the traces must suit the sizes at the stage's end.
        """
        discretization = self._shared.discretization
        old = task.combination.near[0]
        moments = self.predicted(task.instant.time, task.combination, task.scales)
        while True:
            guess = None if moments is None else discretization.stored(moments)
            solved = self._by_newton(task, old, guess, PATIENCE, work)
            if isinstance(solved, Failure):
                return solved
            new = solved.state
            has_outgrown_scales = (new.peaks / task.scales.density).max() > HYSTERESIS
            if not has_outgrown_scales:
                return solved
            peaks = np.maximum(new.peaks, old.peaks)
            scales = self._shared.sizes.follow(task.scales, peaks, new.instant)
            task = task._replace(scales=scales, continued=False)
            moments = new.U

    def _failure_of_mending(
        self, new: State, combination: Combination, record: np.ndarray
    ) -> Failure | None:
        """Return the failure if the mending has left the cells' means notably out of bounds.

        A formula that combines several states may have caused a new deficit by itself, and is then
        blamed. Otherwise a deficit of up to LEAK is tolerated.
        """
        fronts, scales = self._shared.fronts, new.scales
        # A species may be fed by one whose mean is negative, so measure its deficit against what
        # it could have been fed.
        sizes = np.maximum(np.maximum(record, scales.fed(new.time)), scales.density)
        deficit = fronts.shortfall(new.U, sizes)
        if not deficit.max() > NOISE:
            return None
        is_extrapolated = len(combination.sources) > 1
        if is_extrapolated:
            old = combination.near[0]
            added_deficit = deficit - fronts.shortfall(old.U, sizes)
            if added_deficit.max() > NOISE:
                return Failure(Cause.HISTORY)
        return self.out_of_bounds(deficit / LEAK)
