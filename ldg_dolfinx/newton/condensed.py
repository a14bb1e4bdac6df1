"""The system for the scheme's coordinates alone."""

import numpy as np

from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.system import Residual, balance_rows
from ..physics.interfaces.term import Evaluation
from .algebra.block_matrix import BlockMatrix
from .algebra.tile_matrix import TileMatrix


class CondensedSystem:
    """With `links`, its matrix has blocks between these pairs of species only."""

    def __init__(
        self,
        operator: Operator,
        coarse_degree: int | None = None,
        *,
        plain: bool = False,
        links: np.ndarray | None = None,
    ) -> None:
        basis, species = operator.basis, operator.discretization.equations.size
        self._operator, self._shape = operator, (basis.owned, species, basis.size)
        given = basis, species, operator.couplings()
        self._blocks = (
            BlockMatrix(*given, coarse_degree, plain=plain)
            if links is None
            else TileMatrix(*given, links)
        )
        self.matrix, self.coarse = self._blocks.matrix, self._blocks.coarse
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
        found = self._operator.evaluate(x.reshape(self._shape).copy(), stage.context)
        balance = self._operator.residual(stage, found)
        return Residual(found, balance, balance.ravel())

    def assemble(self, found: Evaluation, sizes: np.ndarray) -> None:
        operator, blocks, context = self._operator, self._blocks, found.iterate.context
        rows, columns = balance_rows(operator, sizes), operator.units(context.scales, sizes)[0]
        self.rows.reshape(self._shape)[:] = rows[:, None]
        self.columns.reshape(self._shape)[:] = columns[:, None]
        blocks.clear()
        blocks.scale(context.scales.steps(context.tau) * rows, columns)
        operator.add_jacobian(found, blocks)
        blocks.finish()
