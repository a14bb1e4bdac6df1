"""The Jacobian of the surface's equations, with which its unknowns are eliminated.

With the surface's own species first and the traces second, the Jacobian of U/τ + loss has the
blocks S and C in its first row, and B and D in its second. The bulk gets D − B S⁻¹ C from it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import bsr_array, csr_array

from ..interfaces.operator import Operator
from ..interfaces.term import Evaluation


class SurfaceJacobian:
    """The Jacobian at an evaluation of the surface's `operator`, whose own species are `count`.

    It is the same on all ranks, and does not communicate. Coefficients and moments are (cell of the
    skin, species, basis function), for the own species or for the traces.

    tau: the length of the stage for which it was made.
    """

    def __init__(self, operator: Operator, evaluation: Evaluation, count: int) -> None:
        self.tau = evaluation.iterate.context.tau
        self._count = count
        self._cells, self._species, self._size = evaluation.U.shape
        collected = _Collected(self._cells, self._species, self._size)
        operator.add_jacobian(evaluation, collected)
        # A trace stores nothing.
        cells, traces = operator.basis.cells, np.arange(count, self._species)
        storage = operator.discretization.masses.matrices(cells)[:, None] / self.tau
        collected.add(
            cells[:, None],
            cells[:, None],
            -storage.repeat(len(traces), axis=1),
            pairs=np.column_stack([traces, traces]),
        )
        self._blocks = blocks = collected.summed()

        own, of_traces = range(count * self._cells), range(count * self._cells, blocks.count)
        self._B = blocks.matrix(of_traces, own)
        self._C = blocks.matrix(own, of_traces)
        self._factors = _factorised(blocks.matrix(own, own))

    def own_update(self, residual: np.ndarray) -> np.ndarray:
        """Return Newton's update of the own species for their residual, at fixed traces."""
        return self._shaped(self._solve(-_flat(residual) / self.tau))

    def response(self, traces: np.ndarray) -> np.ndarray:
        """Return the change of the own species that follows from this change of the traces."""
        return self._shaped(self._solve(-(self._C @ _flat(traces))))

    def loss_from(self, own: np.ndarray) -> np.ndarray:
        """Return the change of the traces' loss that this change of the own species makes."""
        return self._shaped(self._B @ _flat(own))

    def within_cells(self) -> np.ndarray:
        """Approximate D − B S⁻¹ C by a matrix in each cell, as (cell, i, a, j, b).

        It is exact if the own species do not diffuse.
        """
        D, through_own = self._local_parts
        traces = self._species - self._count
        return (D + through_own).reshape(self._cells, traces, self._size, traces, self._size)

    def beyond_cells(self, traces: np.ndarray) -> np.ndarray:
        """Multiply a change of the traces by the part of D − B S⁻¹ C that `within_cells` lacks."""
        _, through_own = self._local_parts
        local = through_own @ traces.reshape(self._cells, -1, 1)
        return self.loss_from(self.response(traces)) - local.reshape(traces.shape)

    @cached_property
    def _local_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """D, and the approximation of −B S⁻¹ C, each with a matrix for each cell.

        The entries between two cells are dropped, but those of a constant basis function are added
        to the cell's own. So diffusion still moves no mass, and leaves a uniform density alone.
        """
        blocks, size = self._blocks, self._size
        i, row_cells = np.divmod(blocks.rows, self._cells)
        j, column_cells = np.divmod(blocks.columns, self._cells)
        local = np.zeros((self._cells, self._species, self._species, size, size))
        is_within = row_cells == column_cells
        local[row_cells[is_within], i[is_within], j[is_within]] = blocks.values[is_within]
        between = blocks.values * ~is_within[:, None, None]
        np.add.at(local[..., 0, :], (column_cells, i, j), between[:, 0, :])
        np.add.at(local[..., 1:, 0], (row_cells, i, j), between[:, 1:, 0])
        length = self._species * size
        matrices = local.swapaxes(2, 3).reshape(self._cells, length, length)

        own = self._count * self._size
        try:
            responses = np.linalg.solve(matrices[:, :own, :own], -matrices[:, :own, own:])
        except np.linalg.LinAlgError:  # The stage then fails, and a shorter one is tried.
            responses = matrices[:, :own, own:] * np.nan
        return matrices[:, own:, own:], matrices[:, own:, :own] @ responses

    def _solve(self, right_side: np.ndarray) -> np.ndarray:
        return self._factors.solve(right_side) if self._factors else right_side * np.nan

    def _shaped(self, vector: np.ndarray) -> np.ndarray:
        """Undo `_flat`."""
        return vector.reshape(-1, self._cells, self._size).swapaxes(0, 1)


def _flat(values: np.ndarray) -> np.ndarray:
    """Lay values (cell, species, basis function) out as the matrices do: species by species."""
    return values.swapaxes(0, 1).ravel()


def _factorised(matrix: bsr_array) -> Any:
    """Return SuperLU's factors, or None if the matrix is singular or not finite."""
    from scipy.sparse.linalg import splu  # It is slow to import.

    # Pivots from other rows would mix species whose sizes may differ by any factor.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    by_column = matrix.tocsc()
    by_column.eliminate_zeros()
    try:
        return splu(by_column, **options, options={"SymmetricMode": True})
    except RuntimeError:
        return None


@dataclass(frozen=True)
class _SparseBlocks:
    """A matrix with `count` rows and columns of blocks: one for each species and cell, as `_flat`.

    rows, columns: those of each block that is not 0, sorted.
    values: as (block, a, b).
    """

    count: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def matrix(self, rows: range, columns: range) -> bsr_array:
        """Return the part in these rows and columns of blocks."""
        chosen = (self.rows >= rows.start) & (self.rows < rows.stop)
        chosen &= (self.columns >= columns.start) & (self.columns < columns.stop)
        starts = np.searchsorted(self.rows[chosen], np.arange(rows.start, rows.stop + 1))
        size = self.values.shape[1]
        return bsr_array(
            (self.values[chosen], self.columns[chosen] - columns.start, starts),
            shape=(len(rows) * size, len(columns) * size),
        )


class _Collected:
    """The `Blocks` that keep all that the terms add, to be `summed` in the end."""

    def __init__(self, cells: int, species: int, size: int) -> None:
        self._cells, self._species, self._size = cells, species, size
        self._places: list[np.ndarray] = []
        self._values: list[np.ndarray] = []

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        cells, N, size = self._cells, self._species, self._size
        groups, height, width = *rows.shape, columns.shape[1]
        # The blocks are (group, i, j, member, member, a, b), or have a pair for i and j.
        if pairs is None:
            dense = values.reshape(groups, height, N, size, width, N, size)
            blocks = dense.transpose(0, 2, 5, 1, 4, 3, 6)
            pairs = np.argwhere(np.ones((N, N)))
        else:
            blocks = values.reshape(groups, len(pairs), height, size, width, size).swapaxes(3, 4)
        blocks = blocks.reshape(groups, len(pairs), height, width, size**2)
        exists = (rows >= 0)[:, None, :, None] & (columns >= 0)[:, None, None, :]
        group, pair, row, column = kept = np.nonzero(exists & blocks.any(axis=-1))
        block_rows = pairs[pair, 0].astype(np.int64) * cells + rows[group, row]
        block_columns = pairs[pair, 1] * cells + columns[group, column]
        self._places.append(block_rows * (N * cells) + block_columns)
        self._values.append(blocks[kept])

    def summed(self) -> _SparseBlocks:
        places, targets = np.unique(np.concatenate(self._places), return_inverse=True)
        summing = csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))))
        values = (summing @ np.concatenate(self._values)).reshape(-1, self._size, self._size)
        count = self._species * self._cells
        rows, columns = np.divmod(places, count)
        return _SparseBlocks(count, rows, columns, values)
