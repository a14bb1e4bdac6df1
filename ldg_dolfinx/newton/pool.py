"""The solvers by Newton's method that a run keeps, each made when it is first needed."""

from collections.abc import Sequence

from ..physics.discretization import Discretization
from ..physics.interfaces.context import Context
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.operator import Operator
from ..physics.scales.convergence import Criterion
from ..physics.scales.scales import Scales
from .linear import Difficulty, LinearSolverPolicy, Needs
from .newton import Newton
from .options import Solver

_MOST_UNKNOWNS_FOR_SEVERAL = 300_000
"""With more unknowns, only one solver is kept: it is freed before another is made."""


class NewtonPool:
    """It keeps a solver for each scheme and difficulty, with its Jacobian and its factors.

    All ranks call each method together.

    policy: it chooses the linear solvers.
    """

    def __init__(
        self, discretization: Discretization, effects: Sequence[Effect], options: Solver
    ) -> None:
        self._effects = effects
        self._options = options
        criteria = [effect.criterion() for effect in effects]
        self._criterion = next(filter(None, criteria), None) or Criterion(discretization)
        unknowns = discretization.basis.unknowns(discretization.equations.size)
        self._keeps_only_one = unknowns > _MOST_UNKNOWNS_FOR_SEVERAL
        self._solvers: dict[tuple[str, Difficulty], Newton] = {}
        self.policy = LinearSolverPolicy(discretization, options)

    def solver(
        self, operator: Operator, scales: Scales, difficulty: Difficulty, needs: Needs
    ) -> Newton:
        """The solver for this operator and difficulty. It replaces that of an older operator.

        The `scales` and the scheme's `needs` are read only if a new solver must be made.
        """
        key = operator.scheme, difficulty
        kept = self._solvers.get(key)
        if kept and kept.operator is operator:
            return kept
        for other in list(self._solvers):
            if self._keeps_only_one or other == key:
                self._solvers.pop(other).close()
        self._solvers[key] = Newton(
            operator=operator,
            context=Context(scales.instant, scales),
            criterion=self._criterion,
            options=self._options,
            linear_solver=self.policy.solver(difficulty, needs),
            effects=self._effects,
        )
        return self._solvers[key]

    def forget(self) -> None:
        """Let the next solves go as they would in a run that has just been resumed."""
        self.policy.forget()
        for solver in self._solvers.values():
            solver.forget()

    def close(self) -> None:
        """Free the PETSc objects of all solvers."""
        for solver in self._solvers.values():
            solver.close()
        self._solvers.clear()
