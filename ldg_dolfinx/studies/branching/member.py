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
    """The scheme's coordinates X, as (owned cell, species, basis function), and the variables y."""

    X: np.ndarray
    y: np.ndarray


class Member:
    """One problem of a `Family`, bound to the mesh. All ranks must use it together.

    initial_masses: by species, those of its initial datum.
    initial_variables: the initial values of its variables.
    rule: what evaluates the variables' formulas, and the values that they measure. It is None if
        there are no variables.
    """

    def __init__(
        self,
        discretization: Discretization,
        integrals: Mapping[str, Data],
        context: Context,
        scheme: Scheme,
    ) -> None:
        basis = discretization.basis
        self.discretization = discretization
        self.context = context
        self.operator = scheme.steady_operator(discretization, context.scales)
        self.initial_masses = total(basis.comm, basis.masses(discretization.initial.moments))
        self.initial_variables = initial_values(discretization.problem.variables)
        self.rule = None
        if discretization.variables:
            self.rule = RuleEvaluator(discretization, discretization.variables)
        with concerning("output.integrals"):
            self._integrate = Functionals(discretization, integrals) if integrals else None

    def evaluate(self, unknowns: Unknowns) -> Evaluation:
        """Evaluate the moments and the loss."""
        instant = self.context.instant.with_variables(unknowns.y)
        return self.operator.evaluate(unknowns.X, replace(self.context, instant=instant))

    def measured_by_cell(self, evaluation: Evaluation) -> np.ndarray:
        """The cells' shares in the values that the variables measure, as (owned cell, value)."""
        assert self.rule
        instant = evaluation.iterate.context.instant
        return self.rule.shares(instant, evaluation.W, self.operator.cell_inflows(evaluation))

    def measured(self, evaluation: Evaluation) -> np.ndarray:
        """Those values themselves."""
        return total(self.operator.basis.comm, self.measured_by_cell(evaluation).sum(axis=0))

    def formulas(self, evaluation: Evaluation) -> np.ndarray:
        """By variable, its rate or its balance. A steady state makes all of them 0."""
        if not self.rule:
            return np.zeros(0)
        instant = evaluation.iterate.context.instant
        return self.rule.formula(instant, self.measured(evaluation)[:, None])[:, 0]

    def integrals(self, evaluation: Evaluation) -> np.ndarray:
        """The values of the user's integrals."""
        if not self._integrate:
            return np.zeros(0)
        return self._integrate(evaluation.iterate.context.instant, evaluation.W)

    def inflows(self, evaluation: Evaluation) -> np.ndarray:
        """The rates of inflow, as (boundary entry, species)."""
        return self.discretization.by_boundary(self.operator.inflows(evaluation))
