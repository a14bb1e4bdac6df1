"""The steady equations at one value of the parameter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.errors import concerning
from ...base.parallel import total
from ...formulas.symbolic import Data
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Context
from ...physics.interfaces.term import Evaluation
from ...physics.measuring.functionals import Functionals
from ...physics.measuring.rule_values import RuleEvaluator
from ...physics.variables.options import initial_values
from ...schemes.scheme import Scheme


class Unknowns(NamedTuple):
    """The scheme's coordinates, and the variables."""

    X: np.ndarray
    y: np.ndarray


class Member:
    """`masses` and `initial` are those of its initial datum and of its variables."""

    def __init__(
        self, own: Discretization, integrals: Mapping[str, Data], context: Context, scheme: Scheme
    ) -> None:
        self.discretization, self.context = own, context
        self.operator = scheme.steady_operator(own, context.scales)
        self.masses = total(own.basis.comm, own.basis.masses(own.initial.moments))
        self.initial = initial_values(own.problem.variables)
        self.meter = RuleEvaluator(own, own.variables) if own.variables else None
        with concerning("output.integrals"):
            self._integrate = Functionals(own, integrals) if integrals else None

    def evaluate(self, at: Unknowns) -> Evaluation:
        instant = self.context.instant.with_variables(at.y)
        return self.operator.evaluate(at.X, replace(self.context, instant=instant))

    def shares(self, found: Evaluation) -> np.ndarray:
        """Each owned cell's, in what the variables' formulas measure."""
        assert self.meter
        return self.meter.shares(
            found.iterate.context.instant, found.W, self.operator.cell_inflows(found)
        )

    def formulas(self, found: Evaluation) -> np.ndarray:
        """The variables' rates and balances."""
        if not self.meter:
            return np.zeros(0)
        values = total(self.operator.basis.comm, self.shares(found).sum(axis=0))
        return self.meter.formula(found.iterate.context.instant, values[:, None])[:, 0]

    def integrals(self, found: Evaluation) -> np.ndarray:
        return (
            self._integrate(found.iterate.context.instant, found.W)
            if self._integrate
            else np.zeros(0)
        )

    def inflows(self, found: Evaluation) -> np.ndarray:
        """As (boundary entry, species)."""
        return self.discretization.by_boundary(self.operator.inflows(found))
