"""The variables' own equations in a stage: y − history − τ·rate = 0, or balance = 0."""

from typing import NamedTuple

import numpy as np

from ...base.parallel import total
from ..discretization import Discretization
from ..interfaces.context import Stage
from ..interfaces.operator import Operator
from ..interfaces.term import Evaluation
from ..measuring.rule_values import RuleEvaluator
from .options import have_rates

HISTORY = "variables"
"""The name of the variables' history in a stage that solves for them."""
_NUDGE = 1e-6
"""The relative change by which a formula's derivatives are taken as differences."""
_LONGEST_FILLING = 1e3
"""The size of an inflow in a rate is that which fills the domain in so many stages at most.

So however short the stage, a bath's size allows for the round-off of the domain's mass.
"""


class Defects(NamedTuple):
    """What an iterate leaves of the variables' equations, and what was measured for them.

    equations: by variable, the left side of its equation.
    masses: by species, the defect of its balance of mass over the whole domain.
    values: the integrals, inflows and point values that the equations ask for.
    inflows: the rates as (boundary, species), or None if no equation asks for any.
    """

    equations: np.ndarray
    masses: np.ndarray
    values: np.ndarray
    inflows: np.ndarray | None


class VariableEquations:
    """Evaluates the variables' equations. All ranks call its methods together.

    names: the variables' names.
    have_rates: by variable, whether it has a rate, and not a balance.
    """

    def __init__(self, discretization: Discretization) -> None:
        assert discretization.variables
        self._discretization = discretization
        self._rule = RuleEvaluator(discretization, discretization.variables)
        self._defect_shares = _defect_shares(discretization)
        self.names = [variable.name for variable in discretization.problem.variables]
        self.have_rates = have_rates(discretization.problem.variables)

    def __call__(self, operator: Operator, stage: Stage, evaluation: Evaluation) -> Defects:
        inflows = None
        if self._rule.needs_inflows:
            inflows = self._discretization.by_boundary(operator.inflows(evaluation))
        values = self._rule.read(evaluation.iterate.context.instant, evaluation.W, inflows)
        masses = self._mass_defects(operator, stage, evaluation)
        return Defects(self._equation_defects(stage, evaluation, values), masses, values, inflows)

    def with_balanced_inflows(
        self, operator: Operator, stage: Stage, solution: Evaluation, last: Defects
    ) -> np.ndarray:
        """Return the equations' defects if the inflows are just what the domain has gained.

        The other measured values stay those of the `last` iterate.
        """
        if last.inflows is None:
            return last.equations
        mass_defects = self._mass_defects(operator, stage, solution)
        missing = self._defect_shares * mass_defects / stage.context.tau
        inflows = last.inflows + self._discretization.equations.origins.oriented_values(missing)
        values = self._rule.with_inflows(last.values, inflows)
        return self._equation_defects(stage, solution, values)

    def magnitudes(
        self, evaluation: Evaluation, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sizes of two kinds of terms in each equation, for these measured `values`.

        The first is what the densities could add to its defect at their sizes, and the second is
        what the variables do add.
        """
        context, rule = evaluation.iterate.context, self._rule
        instant, tau = context.instant, context.tau
        y, column = instant.variables, values[:, None]
        unnudged = rule.formula(instant, column)

        def total_response(nudged: np.ndarray) -> np.ndarray:
            """Sum the changes of the formulas (equation, nudge), per relative change."""
            return np.nan_to_num(np.abs(nudged - unnudged), posinf=0).sum(axis=1) / _NUDGE

        def response_to_values(longest_filling: float) -> np.ndarray:
            sizes = np.maximum(rule.sizes(context.scales, tau, longest_filling), np.abs(values))
            return total_response(rule.formula(instant, column + _NUDGE * np.diag(sizes)))

        in_rates = tau * response_to_values(tau * _LONGEST_FILLING)
        in_balances = response_to_values(np.inf)
        of_densities = np.where(self.have_rates, in_rates, in_balances)

        instants = [instant.with_variables(y + nudge) for nudge in _NUDGE * np.diag(y)]
        response = total_response(np.hstack([rule.formula(nudged, column) for nudged in instants]))
        return of_densities, response * np.where(self.have_rates, tau, 1)

    def _mass_defects(self, operator: Operator, stage: Stage, evaluation: Evaluation) -> np.ndarray:
        """Return by species the mass that it has gained beyond what was supplied.

        It is read off the accounts, so it is free of the round-off of the fluxes between the cells.
        """
        basis, N = self._discretization.basis, self._discretization.equations.fields.first
        supplied = stage.context.tau * operator.mass_rates(evaluation)
        defects = basis.masses(evaluation.U - stage.history) - supplied.sum(axis=0)
        return total(basis.comm, defects)[:N]

    def _equation_defects(
        self, stage: Stage, evaluation: Evaluation, values: np.ndarray
    ) -> np.ndarray:
        context = evaluation.iterate.context
        formulas = self._rule.formula(context.instant, values[:, None])[:, 0]
        changes = context.instant.variables - stage.context.histories[HISTORY]
        return np.where(self.have_rates, changes - context.tau * formulas, formulas)


def _defect_shares(discretization: Discretization) -> np.ndarray:
    """Share out a defect of the mass, as (boundary, species).

    It goes in equal parts to the boundaries whose inflow depends on the densities.
    """
    N = discretization.equations.fields.first
    takes_part = np.zeros((len(discretization.problem.boundaries), N))
    for wall in discretization.walls:
        for i, entry in wall.entries.items():
            if i < N and wall.answers(i):
                takes_part[entry, i] = 1
    return takes_part / takes_part.sum(axis=0).clip(1)
