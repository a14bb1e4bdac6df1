"""The variables' part in Newton's method."""

from collections.abc import Mapping

import numpy as np

from ..interfaces.border import ROUND_OFF_ERROR, Border, BorderIteration
from ..interfaces.context import Stage
from ..interfaces.operator import Operator
from ..interfaces.system import Residual
from ..interfaces.term import Evaluation
from .equations import HISTORY
from .jacobian import BorderedJacobian, with_variables

REACH = "variable_reach"
"""The name of a state's extra: the `coupling_scales` of its stage's `BorderedJacobian`."""


class VariableBorder(Border):
    """The variables, as the unknowns of Newton's method that do not live on the mesh."""

    def __init__(self, operator: Operator, jacobian: BorderedJacobian) -> None:
        self._operator = operator
        self.jacobian = jacobian

    def is_unknown_in(self, stage: Stage) -> bool:
        return HISTORY in stage.context.histories

    def linearize(self, stage: Stage, x: np.ndarray, residual: Residual) -> None:
        self.jacobian.linearize(stage, x, residual, self.jacobian.defects(stage, residual))

    def iteration(
        self, linearized: Evaluation | None, tight: float, loose: float
    ) -> BorderIteration:
        return _VariableIteration(self._operator, self.jacobian, linearized, tight, loose)


class _VariableIteration(BorderIteration):
    """The variables' part in one solve.

    linearized: where the cells' Jacobian was made to which the `jacobian` belongs, if there is one.
    tight, loose: the solve's tolerances. The latter is 0 if it may not stop early.
    """

    def __init__(
        self,
        operator: Operator,
        jacobian: BorderedJacobian,
        linearized: Evaluation | None,
        tight: float,
        loose: float,
    ) -> None:
        super().__init__(tight, loose)
        self._operator = operator
        self._jacobian = jacobian
        self._linearized = linearized

    @property
    def obstacle(self) -> str | None:
        name = self._jacobian.undetermined
        return f"the balances do not determine the variable '{name}'" if name else None

    def follow(self, stage: Stage, residual: Residual) -> None:
        self._stage = stage
        self._residual = residual
        self._defects = self._jacobian.defects(stage, residual)

    def eliminate(self, x: np.ndarray, update: np.ndarray, linearized: Evaluation) -> np.ndarray:
        if self._linearized is not linearized:
            self._jacobian.linearize(self._stage, x, self._residual, self._defects)
            self._linearized = linearized
        x_update, self._y_update = self._jacobian.eliminate(self._stage, x, self._defects, update)
        return x_update

    def advanced(self, share: float) -> Stage:
        y = self._stage.context.instant.variables
        return with_variables(self._stage, y + share * self._y_update)

    def admitted(self, solution: Evaluation | None, *, done: bool) -> Evaluation | None:
        """Return the evaluation with which the solve may end, if the variables have converged too.

        For a `solution` whose mass was corrected, the loose tolerance will do. Else they must meet
        the tight one, or have reached their round-off.
        """
        jacobian, stage, defects = self._jacobian, self._stage, self._defects
        uncorrected = self._residual.evaluation
        self._note_error(jacobian.error(stage, defects, loose=False))
        is_corrected = solution is not None and solution is not uncorrected
        if is_corrected and jacobian.error(stage, defects, loose=True) <= self._loose:
            return solution
        if self._has_converged and (done or solution is uncorrected):
            return uncorrected
        return None

    def concluded(self, solution: Evaluation) -> tuple[Stage, Mapping[str, np.ndarray]]:
        """Move the variables that have a rate by what is left of their defects.

        What a bath has lost is then what the domain has gained. That is left undone for a variable
        whose rate is so stiff that it would be moved beyond the tolerance.
        """
        jacobian, equations, stage = self._jacobian, self._jacobian.equations, self._stage
        defects = equations.with_balanced_inflows(self._operator, stage, solution, self._defects)
        tolerance = ROUND_OFF_ERROR
        if solution is not self._residual.evaluation:
            tolerance = max(self._loose, tolerance)
        is_small = np.abs(defects) <= tolerance * jacobian.sizes(stage)
        y = stage.context.instant.variables - defects * (is_small & equations.have_rates)
        return with_variables(stage, y), {REACH: jacobian.coupling_scales}
