"""The solvers by Newton's method that a run keeps, each made when it is first needed."""

from collections.abc import Sequence

from ..physics.discretization import Discretization
from ..physics.interfaces.context import Context
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.operator import Operator
from ..physics.scales.convergence import Criterion
from ..physics.scales.scales import Scales
from .linear import Difficulty, Needs, Policy
from .newton import Newton
from .options import Solver

_MOST_KEPT = 300_000
"""Unknowns. With more, a solver is freed before another is made."""


class NewtonPool:
    """It has a solver for each scheme and reach, with its Jacobian and its factors.

    policy: which chooses the linear solvers.
    """

    def __init__(
        self, discretization: Discretization, effects: Sequence[Effect], options: Solver
    ) -> None:
        self._effects, self._options = effects, options
        criteria = [effect.criterion() for effect in effects]
        self._criterion = next(filter(None, criteria), None) or Criterion(discretization)
        self._is_large = discretization.basis.unknowns(discretization.equations.size) > _MOST_KEPT
        self._solvers: dict[tuple[str, Difficulty], Newton] = {}
        self.policy = Policy(discretization, options)

    def solver(self, operator: Operator, scales: Scales, reach: Difficulty, needs: Needs) -> Newton:
        key = operator.scheme, reach
        known = self._solvers.get(key)
        if known and known.operator is operator:
            return known
        for other in list(self._solvers):
            if self._is_large or other == key:
                self._solvers.pop(other).close()
        self._solvers[key] = Newton(
            operator,
            Context(scales.instant, scales),
            self._criterion,
            self._options,
            self.policy.solver(reach, needs),
            self._effects,
        )
        return self._solvers[key]

    def forget(self) -> None:
        """Let the next solves go as they would in a run that has just been resumed."""
        self.policy.forget()
        for solver in self._solvers.values():
            solver.forget()

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        self._solvers.clear()
