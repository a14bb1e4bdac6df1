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
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import EDGE, History, Solved, State
from ...physics.scales.scales import Scales
from ..continuation import through_added_diffusion
from ..predictor import predict
from ..scheme import OperatorKeeper, Scheme, SchemeResources
from ..stages import Cause, Failure, Task
from .fronts import FrontFinder
from .operator import EdgeOperator

KRYLOV_TRACE = 1e-12
"""The same with an iterative linear solver, which spreads its error over the whole domain."""


class EdgeScheme(Scheme):
    """Its unknown is the stored density. With `fixed_steps`, a stage is worth a continuation.

    trace: the share of a species' size that does not react.
    """

    name = EDGE
    proves_entropy_decay = False

    def __init__(self, shared: SchemeResources, *, fixed_steps: bool) -> None:
        needs = Needs(amplifies_errors=shared.discretization.equations.structure.reacts)
        is_direct = shared.pool.policy.solver(Difficulty.STIFF, needs).direct
        self.trace = TRACE if is_direct else KRYLOV_TRACE
        super().__init__(shared, needs, can_continue=fixed_steps)

    def operators_of(self, discretization: Discretization, nominal: Scales) -> OperatorKeeper:
        is_own = discretization is self._shared.discretization
        fronts = self._shared.fronts if is_own else FrontFinder(discretization, nominal)
        return OperatorKeeper(
            lambda scales: EdgeOperator(discretization, fronts, scales, self.trace)
        )

    def steady_operator(self, discretization: Discretization, scales: Scales) -> Operator:
        fronts = FrontFinder(discretization, scales)
        return EdgeOperator(discretization, fronts, scales, TRACE, pin=False)

    def operator(self, scales: Scales) -> EdgeOperator:
        operator = super().operator(scales)
        assert isinstance(operator, EdgeOperator)
        return operator

    def solve(self, task: Task, work: Counter[str]) -> Solved | Failure:
        solved = self._with_own_scales(task, work)
        if isinstance(solved, Failure):
            return solved
        new, old = solved.state, task.combination.near[0]
        operator = self.operator(new.scales)
        failure = self._deficit(task, new) or self.out_of_bounds(operator.forced(solved.evaluation))
        if failure:
            return failure
        assert new.front_distances is not None
        growth = operator.unseen_growth(
            solved.evaluation, new.front_distances, abs(new.time - old.time)
        )
        return Solved(new._replace(growth=growth), solved.evaluation)

    def continued(self, newton: Newton, stage: Stage, goal: Goal, work: Counter[str]) -> Outcome:
        return through_added_diffusion(newton, stage, goal, work)

    def greatest_power(self, states: Sequence[State]) -> float:
        """The scheme has no exact balance of entropy, so twice the positive work is allowed."""
        powers = [max(state.rates.work, 0) + max(state.rates.boundary_work, 0) for state in states]
        return 2 * max(powers)

    def warnings(self, history: History, solved: Solved) -> list[str]:
        """They are of species that would grow, but are too scarce to react."""
        discretization = self._shared.discretization
        old, point, sizes = history.state, solved.evaluation.iterate, solved.state.scales.density
        died = (sizes <= HYSTERESIS * ABSENT) & (history.record > HYSTERESIS * ABSENT)
        if old.order and not died.any():
            return []
        own_rates = point.means.tangent.diagonal(0, 1, 2)
        growing = largest(discretization.basis.comm, (own_rates > 0).any(axis=0)) > 0
        scarce = (old.lowest > TRACE * sizes) & (old.lowest < point.traces[: len(sizes)])
        names, warnings = discretization.equations.names, []
        for i in np.flatnonzero(growing & died).tolist():
            warnings.append(
                f"'{names[i]}' has fallen below {ABSENT:g} and counts as absent, but would now "
                "grow. Its return is not resolved."
            )
        if not old.order:
            for i in np.flatnonzero(growing & scarce).tolist():
                warnings.append(
                    f"'{names[i]}' starts below {KRYLOV_TRACE:g} of its size in places, where the "
                    "iterative solver keeps it from growing. If that seed matters, choose the "
                    "direct one."
                )
        return warnings

    def _with_own_scales(self, task: Task, work: Counter[str]) -> Solved | Failure:
        """Solve the stage, and again while the solution outgrows the scales that it has had.

        The floors and the traces must suit the sizes at the stage's end.
        """
        discretization, near = self._shared.discretization, task.combination.near
        # To the formula's full order, since Newton's method stops before it has corrected a seed.
        moments = predict(
            discretization.basis.comm,
            task.instant.time,
            tuple([state.time for state in near]),
            [state.U for state in near],
            task.scales.density,
            least=len(task.combination.sources),
        )
        while True:
            guess = None if moments is None else discretization.stored(moments)
            solved = self._by_newton(task, near[0], guess, PATIENCE, work)
            if isinstance(solved, Failure):
                return solved
            new = solved.state
            if not (new.peaks / task.scales.density).max() > HYSTERESIS:
                return solved
            peaks = np.maximum(new.peaks, near[0].peaks)
            scales = self._shared.sizes.follow(task.scales, peaks, new.instant)
            task, moments = task._replace(scales=scales, continued=False), new.U

    def _deficit(self, task: Task, new: State) -> Failure | None:
        """The failure if the mending has left the cells' means notably out of their bounds."""
        fronts, scales, old = self._shared.fronts, new.scales, task.combination.near[0]
        # A species may be fed by one whose mean is negative, so measure its deficit against what
        # it could have been fed.
        sizes = np.maximum(np.maximum(task.record, scales.fed(new.time)), scales.density)
        deficit = fronts.shortfall(new.U, sizes)
        if not deficit.max() > NOISE:
            return None
        is_extrapolated = len(task.combination.sources) > 1
        if is_extrapolated and (deficit - fronts.shortfall(old.U, sizes)).max() > NOISE:
            return Failure(Cause.HISTORY)
        return self.out_of_bounds(deficit / LEAK)
