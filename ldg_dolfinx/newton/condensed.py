"""The condensed system, whose only unknowns are the scheme's coordinates."""

import numpy as np

from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.system import Residual, balance_rows
from ..physics.interfaces.term import Evaluation
from .algebra.block_matrix import BlockMatrix
from .algebra.tile_matrix import TileMatrix


class CondensedSystem:
    """The `System` in which the gradients and the flux are eliminated cell by cell.

    Its vector is the array (owned cell, species, basis function) of the coordinates, flattened.
    """

    def __init__(
        self,
        operator: Operator,
        coarse_degree: int | None = None,
        *,
        by_entries: bool = False,
        links: np.ndarray | None = None,
    ) -> None:
        """Allocate a `BlockMatrix`, or with `links` a `TileMatrix`, which explain the arguments."""
        basis, species = operator.basis, operator.discretization.equations.size
        self._operator = operator
        self._shape = basis.owned, species, basis.size
        couplings = operator.couplings()
        self._blocks: BlockMatrix | TileMatrix
        if links is None:
            self._blocks = BlockMatrix(
                basis, species, couplings, coarse_degree, by_entries=by_entries
            )
        else:
            self._blocks = TileMatrix(basis, species, couplings, links)
        self.matrix = self._blocks.matrix
        self.coarse = self._blocks.coarse
        self.rows, self.columns = np.ones((2, basis.owned * species * basis.size))

    def vector(self, X: np.ndarray, context: Context) -> np.ndarray:
        return X.ravel()

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self._shape)

    def replaced(self, x: np.ndarray, X: np.ndarray) -> np.ndarray:
        return X.ravel()

    def padded(self, balance: np.ndarray) -> np.ndarray:
        return balance.ravel()

    def residual(self, stage: Stage, x: np.ndarray) -> Residual:
        """Evaluate the stage's equation at a copy of x, since the evaluation outlasts x."""
        evaluation = self._operator.evaluate(x.reshape(self._shape).copy(), stage.context)
        balance = self._operator.residual(stage, evaluation)
        return Residual(evaluation, balance, balance.ravel())

    def assemble(self, evaluation: Evaluation, sizes: np.ndarray) -> None:
        """Fill the matrix with the Jacobian, scaled for densities of these sizes by species."""
        operator, blocks, context = self._operator, self._blocks, evaluation.iterate.context
        rows = balance_rows(operator, sizes)
        columns = operator.units(context.scales, sizes)[0]
        self.rows.reshape(self._shape)[:] = rows[:, None]
        self.columns.reshape(self._shape)[:] = columns[:, None]
        blocks.clear()
        # The operator gives the Jacobian of U/τ + loss, and the residual is τ times that.
        blocks.scale(context.scales.steps(context.tau) * rows, columns)
        operator.add_jacobian(evaluation, blocks)
        blocks.finish()
