"""The two schemes' operators and their solvers, each made when it is first needed."""

from ..constants import KRYLOV_TRACE, TRACE
from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..edge.fronts import Fronts
from ..edge.operator import EdgeOperator
from ..paper.operator import PaperOperator
from ..terms.context import Context
from ..terms.operator import Operator
from .convergence import Criterion
from .linear import LinearSolver, Policy, Reach
from .newton import Newton
from .options import Solver
from .selection import SchemeSelector

_MOST_KEPT = 300_000
"""Unknowns. With more, a solver is freed before another is made."""


class Schemes:
    """`nominal` are the scales that fix the paper's penalty, unless the medium changes."""

    def __init__(
        self,
        discretization: Discretization,
        fronts: Fronts,
        nominal: Scales,
        selector: SchemeSelector,
        criterion: Criterion,
        options: Solver,
    ) -> None:
        self._discretization, self._nominal, self._selector = discretization, nominal, selector
        self.fronts, self._criterion, self._options = fronts, criterion, options
        self._operators: dict[bool, Operator] = {}
        self._newtons: dict[tuple[bool, Reach], Newton] = {}
        self.policy = Policy(discretization, options)
        self.trace = TRACE if self._linear(True, Reach.FAR).direct else KRYLOV_TRACE

    def like(self, discretization: Discretization, nominal: Scales) -> "Schemes":
        """Those of a problem that differs in its numbers."""
        return Schemes(
            discretization,
            Fronts(discretization, nominal),
            nominal,
            self._selector,
            self._criterion,
            self._options,
        )

    def operator(self, edge: bool, scales: Scales) -> Operator:
        known = self._operators.get(edge)
        if known is None or not known.suits(scales):
            own = self._discretization
            self._operators[edge] = (
                EdgeOperator(own, self.fronts, scales, self.trace)
                if edge
                else PaperOperator(
                    own, scales if own.mobility.varies else self._nominal, self._selector.level
                )
            )
        return self._operators[edge]

    def edge_operator(self, scales: Scales) -> EdgeOperator:
        operator = self.operator(True, scales)
        assert isinstance(operator, EdgeOperator)
        return operator

    def newton(self, edge: bool, scales: Scales, reach: Reach = Reach.FAR) -> Newton:
        operator, key = self.operator(edge, scales), (edge, reach)
        known = self._newtons.get(key)
        if known is None or known.operator is not operator:
            own = self._discretization
            large = own.basis.unknowns(own.physics.size) > _MOST_KEPT
            for other in [other for other in self._newtons if large or other == key]:
                self._newtons.pop(other).close()
            given = Context(0.0, scales), self._criterion, self._options, self._linear(edge, reach)
            self._newtons[key] = Newton(operator, *given)
        return self._newtons[key]

    def reach(self, edge: bool, context: Context, *, sturdy: bool) -> Reach:
        if sturdy:
            return Reach.VACUUM
        if not edge and self._selector.paper_in_vacuum:
            return Reach.FAR
        stiffness = self.operator(edge, context.scales).stiffness(context)
        return self.policy.reach(stiffness, context.tau, edge=edge)

    def has_sturdier(self, edge: bool) -> bool:
        return self._linear(edge, Reach.VACUUM) != self._linear(edge, Reach.FAR)

    def forget(self) -> None:
        self.policy.forget()
        for newton in self._newtons.values():
            newton.forget()

    def close(self) -> None:
        for newton in self._newtons.values():
            newton.close()
        self._newtons.clear()

    def _linear(self, edge: bool, reach: Reach) -> LinearSolver:
        vacuum = not edge and self._selector.paper_in_vacuum
        return self.policy.solver(Reach.VACUUM if vacuum else reach, edge=edge)
