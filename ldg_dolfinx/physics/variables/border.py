"""The variables' part in Newton's method."""

import math
from collections.abc import Mapping

import numpy as np

from ...base.thresholds import LEAK
from ..interfaces.border import Border, BorderIteration
from ..interfaces.context import Stage
from ..interfaces.operator import Operator
from ..interfaces.system import Residual
from ..interfaces.term import Evaluation
from ..scales.convergence import SLOW
from .equations import HISTORY
from .jacobian import BorderedJacobian, with_variables

REACH = "variable_reach"
"""The name of a state's extra: by variable, how far densities of their sizes would have moved it in
the stage."""


class VariableBorder(Border):
    def __init__(self, operator: Operator, jacobian: BorderedJacobian) -> None:
        self._operator, self.jacobian = operator, jacobian

    def is_unknown_in(self, stage: Stage) -> bool:
        return HISTORY in stage.context.histories

    def linearize(self, stage: Stage, x: np.ndarray, residual: Residual) -> None:
        self.jacobian.linearize(stage, x, residual, self.jacobian.defects(stage, residual))

    def iteration(
        self, linearized: Evaluation | None, tight: float, loose: float
    ) -> BorderIteration:
        return _VariableIteration(self._operator, self.jacobian, linearized, tight, loose)


class _VariableIteration(BorderIteration):
    """The `jacobian` belongs to the cells' Jacobian at `linearized`. `loose` may be 0."""

    def __init__(
        self,
        operator: Operator,
        jacobian: BorderedJacobian,
        linearized: Evaluation | None,
        tight: float,
        loose: float,
    ) -> None:
        self._operator, self._jacobian, self._linearized = operator, jacobian, linearized
        self._tight, self._loose = tight, loose
        self._error = self._error_before = math.inf

    @property
    def is_slow(self) -> bool:
        return self._error > max(SLOW * self._error_before, self._loose or LEAK)

    @property
    def obstacle(self) -> str | None:
        name = self._jacobian.undetermined
        return f"the balances do not determine the variable '{name}'" if name else None

    def follow(self, stage: Stage, residual: Residual) -> None:
        self._stage, self._residual = stage, residual
        self._defects = self._jacobian.defects(stage, residual)

    def eliminate(self, x: np.ndarray, update: np.ndarray, linearized: Evaluation) -> np.ndarray:
        stage, residual, defects = self._stage, self._residual, self._defects
        if self._linearized is not linearized:
            self._jacobian.linearize(stage, x, residual, defects)
            self._linearized = linearized
        whole, self._change = self._jacobian.eliminate(stage, x, residual, defects, update)
        return whole

    def advanced(self, share: float) -> Stage:
        values = self._stage.context.instant.variables
        return with_variables(self._stage, values + share * self._change)

    def admitted(self, solution: Evaluation | None, *, done: bool) -> Evaluation | None:
        """The variables also count as converged once they have reached their round-off."""
        jacobian, stage, defects = self._jacobian, self._stage, self._defects
        iterate = self._residual.evaluation
        self._error_before, self._error = self._error, jacobian.error(stage, defects, loose=False)
        is_corrected = solution not in (None, iterate)
        if is_corrected and jacobian.error(stage, defects, loose=True) <= self._loose:
            return solution
        is_at_round_off = self._error_before / 2 < self._error <= LEAK
        has_converged = self._error <= self._tight or is_at_round_off
        return iterate if has_converged and (done or solution is iterate) else None

    def concluded(self, solution: Evaluation) -> tuple[Stage, Mapping[str, np.ndarray]]:
        """What a bath has lost is then what the domain has gained, unless its rate is so stiff that
        this would move it beyond the tolerance."""
        jacobian, equations, stage = self._jacobian, self._jacobian.equations, self._stage
        defect = equations.unbalanced(self._operator, stage, solution, self._defects)
        allowed = LEAK if solution is self._residual.evaluation else max(self._loose, LEAK)
        is_small = np.abs(defect) <= allowed * jacobian.sizes(stage, 1)
        values = stage.context.instant.variables - defect * (is_small & equations.differential)
        return with_variables(stage, values), {REACH: jacobian.reach}
