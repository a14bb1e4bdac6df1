"""The variables' own equations in a stage: y − history − τ·rate = 0, or balance = 0."""

from typing import NamedTuple

import numpy as np

from ...base.parallel import total
from ...base.thresholds import NEGLIGIBLE
from ..discretization import Discretization
from ..interfaces.context import Stage
from ..interfaces.operator import Operator
from ..interfaces.term import Evaluation
from ..measuring.rule_values import RuleEvaluator
from .options import have_rates

HISTORY = "variables"
"""The name of the variables' history in a stage that solves for them."""
_NUDGE = 1e-6


class Defects(NamedTuple):
    """Of the variables' `equations`, and of the species' `masses`. `values` were measured."""

    equations: np.ndarray
    masses: np.ndarray
    values: np.ndarray
    inflows: np.ndarray | None


class VariableEquations:
    def __init__(self, own: Discretization) -> None:
        assert own.variables
        self._own, self._meter = own, RuleEvaluator(own, own.variables)
        self.names = [variable.name for variable in own.problem.variables]
        self.differential = have_rates(own.problem.variables)
        # The walls that answer to the densities share the defect.
        shares = np.zeros((len(own.problem.boundaries), own.equations.fields.first))
        for wall in own.walls:
            for i, entry in wall.entries.items():
                if i < shares.shape[1] and wall.answers(i):
                    shares[entry, i] = 1
        self._shares = shares / shares.sum(axis=0).clip(1)

    def __call__(self, operator: Operator, stage: Stage, found: Evaluation) -> Defects:
        meter, own = self._meter, self._own
        inflows = own.by_boundary(operator.inflows(found)) if meter.needs_inflows else None
        values = meter.read(found.iterate.context.instant, found.W, inflows)
        masses = self._masses(operator, stage, found)
        return Defects(self._defects(stage, found, values), masses, values, inflows)

    def unbalanced(
        self, operator: Operator, stage: Stage, solution: Evaluation, last: Defects
    ) -> np.ndarray:
        """The defects if the inflows are just what the domain has gained."""
        if last.inflows is None:
            return last.equations
        lost = self._shares * self._masses(operator, stage, solution) / stage.context.tau
        inflows = last.inflows + self._own.equations.origins.oriented_values(lost)
        values = self._meter.with_inflows(last.values, inflows)
        return self._defects(stage, solution, values)

    def magnitudes(self, found: Evaluation, values: np.ndarray) -> np.ndarray:
        """By equation, what the densities could add to its defect at their sizes, and what the
        variables do add."""
        context, meter = found.iterate.context, self._meter
        instant, tau, y = context.instant, context.tau, context.instant.variables
        moved = [
            meter.formula(instant.with_variables(y + nudge), values[:, None])
            for nudge in _NUDGE * np.diag(y)
        ]
        plain = meter.formula(context.instant, values[:, None])

        def summed(near: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.abs(near - plain), posinf=0).sum(axis=1) / _NUDGE

        def coupled(longest: float) -> np.ndarray:
            sizes = np.maximum(meter.sizes(context.scales, tau, longest), np.abs(values))
            return summed(meter.formula(context.instant, values[:, None] + _NUDGE * np.diag(sizes)))

        # However short the step, a bath gets the round-off of the domain's mass.
        couplings = np.where(self.differential, tau * coupled(tau / NEGLIGIBLE), coupled(np.inf))
        return np.array([couplings, summed(np.hstack(moved)) * np.where(self.differential, tau, 1)])

    def _masses(self, operator: Operator, stage: Stage, found: Evaluation) -> np.ndarray:
        """From the accounts, without the round-off of the fluxes between the cells."""
        basis, supplied = self._own.basis, stage.context.tau * operator.mass_rates(found)
        defect = basis.masses(found.U - stage.history) - supplied.sum(axis=0)
        return total(basis.comm, defect)[: self._shares.shape[1]]

    def _defects(self, stage: Stage, found: Evaluation, values: np.ndarray) -> np.ndarray:
        context = found.iterate.context
        formulas = self._meter.formula(context.instant, values[:, None])[:, 0]
        changes = context.instant.variables - stage.context.histories[HISTORY]
        return np.where(self.differential, changes - context.tau * formulas, formulas)
