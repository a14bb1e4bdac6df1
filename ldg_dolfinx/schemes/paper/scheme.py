"""The paper's scheme, as the time stepping sees it."""

from collections import Counter
from collections.abc import Sequence

from ...newton.iteration import Goal, Outcome
from ...newton.linear import Needs
from ...newton.newton import Newton
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Stage
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import PAPER, Solved, State
from ...physics.scales.scales import Scales
from ..continuation import through_regularization
from ..predictor import predict
from ..scheme import OperatorKeeper, Scheme, SchemeResources
from ..selection import SchemeSelector
from ..stages import Cause, Failure, Task
from .operator import PaperOperator

_LARGEST_SHORTFALL = 1e-7
"""The share of the mass by which the cell means of a stage's history may be out of their bounds."""


class PaperScheme(Scheme):
    """The scheme whose unknown is the entropy variable w.

    The `selector` chooses between the two schemes. It gives this one the level of its default
    regularisation, and judges whether a solution is one for this scheme.
    """

    name = PAPER
    proves_entropy_decay = True

    def __init__(self, shared: SchemeResources, selector: SchemeSelector) -> None:
        self._selector = selector
        needs = Needs(in_vacuum=selector.paper_in_vacuum)
        super().__init__(shared, needs, can_continue=selector.prefers_paper)

    def operators_of(self, discretization: Discretization, nominal: Scales) -> OperatorKeeper:
        """Make operators whose penalty keeps the `nominal` scales, those of the problem's data.

        If the medium changes in time, the penalty follows the present scales instead.
        """

        def make(scales: Scales) -> Operator:
            penalty_scales = scales if discretization.mobility.varies else nominal
            return PaperOperator(discretization, penalty_scales, self._selector.level)

        return OperatorKeeper(make)

    def steady_operator(self, discretization: Discretization, scales: Scales) -> Operator:
        return PaperOperator(discretization, scales, pins_levels=False)

    def solve(self, task: Task, work: Counter[str]) -> Solved | Failure:
        """Try the stage once. It also fails if the next step would not be this scheme's."""
        shared, scales, combination = self._shared, task.scales, task.combination
        # A history of several states has negative weights, and may have means that no w can give.
        is_extrapolated = len(combination.sources) > 1
        if is_extrapolated:
            shortfall = shared.fronts.shortfall(task.history, scales.density)
            if shortfall.max() > _LARGEST_SHORTFALL:
                return Failure(Cause.HISTORY)

        # The W at t = 0 is only a guess, and makes no trend.
        recent_states = [state for state in combination.near if state.order] or combination.near[:1]
        guess = predict(
            comm=shared.discretization.basis.comm,
            time=task.instant.time,
            times=tuple([state.time for state in recent_states]),
            values=[state.W for state in recent_states],
            scale=scales.w,
        )
        solved = self._by_newton(task, recent_states[0], guess, patience=None, work=work)
        if isinstance(solved, Failure):
            return solved

        state = self._selector.with_ranges(solved.state)
        if self._selector.choose(state, scales, state.instant) != self.name:
            return Failure(Cause.CONTRAST)
        failure = self.out_of_bounds(self.operator(scales).forced(solved.evaluation))
        return failure or Solved(state, solved.evaluation)

    def continued(self, newton: Newton, stage: Stage, goal: Goal, work: Counter[str]) -> Outcome:
        return through_regularization(newton, stage, goal, work)

    def greatest_power(self, states: Sequence[State]) -> float:
        """Bound the rate of work between the states: by their largest rate, plus their spread.

        If none of them is positive, the bound is at most zero.
        """
        powers = [state.rates.work + state.rates.boundary_work for state in states]
        bound = 2 * max(powers) - min(powers)
        return bound if max(powers) > 0 else min(bound, 0.0)
