"""The Jacobian of the surface's equations, with which its unknowns are eliminated.

With the surface's own species first and the traces second, the Jacobian of U/τ + loss has the
blocks S and C in its first row, and B and D in its second. The bulk gets D − B S⁻¹ C from it.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array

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
        entries = _Entries(self._cells, self._species, self._size)
        operator.add_jacobian(evaluation, entries)
        # A trace stores nothing.
        cells, traces = operator.basis.cells, np.arange(count, self._species)
        storage = operator.discretization.masses.matrices(cells)[:, None] / self.tau
        entries.add(
            cells[:, None],
            cells[:, None],
            -storage.repeat(len(traces), axis=1),
            pairs=np.column_stack([traces, traces]),
        )
        self._whole = entries.matrix()

        own = count * self._cells * self._size
        by_row = self._whole.tocsr()
        self._B = by_row[own:, :own]
        self._C = by_row[:own, own:]
        self._factors = _factorised(by_row[:own, :own])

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
        shape = self._species, self._cells, self._size
        i, row_cells, a = np.unravel_index(self._whole.row, shape)
        j, column_cells, b = np.unravel_index(self._whole.col, shape)
        is_kept = (row_cells == column_cells) | (a == 0) | (b == 0)
        cells = np.where(a == 0, column_cells, row_cells)
        length = self._species * self._size
        places = (cells * length + i * self._size + a) * length + j * self._size + b
        sums = np.bincount(places, self._whole.data * is_kept, self._cells * length**2)
        local = sums.reshape(self._cells, length, length)

        own = self._count * self._size
        try:
            responses = np.linalg.solve(local[:, :own, :own], -local[:, :own, own:])
        except np.linalg.LinAlgError:  # The stage then fails, and a shorter one is tried.
            responses = local[:, :own, own:] * np.nan
        return local[:, own:, own:], local[:, own:, :own] @ responses

    def _solve(self, right_side: np.ndarray) -> np.ndarray:
        return self._factors.solve(right_side) if self._factors else right_side * np.nan

    def _shaped(self, vector: np.ndarray) -> np.ndarray:
        """Undo `_flat`."""
        return vector.reshape(-1, self._cells, self._size).swapaxes(0, 1)


def _flat(values: np.ndarray) -> np.ndarray:
    """Lay values (cell, species, basis function) out as the matrices do: species by species."""
    return values.swapaxes(0, 1).ravel()


def _factorised(matrix: Any) -> Any:
    """Return SuperLU's factors, or None if the matrix is singular or not finite."""
    from scipy.sparse.linalg import splu  # It is slow to import.

    # Pivots from other rows would mix species whose sizes may differ by any factor.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    try:
        return splu(matrix.tocsc(), **options, options={"SymmetricMode": True})
    except RuntimeError:
        return None


class _Entries:
    """The `Blocks` that collect a matrix entry by entry, in the layout of `_flat`."""

    def __init__(self, cells: int, species: int, size: int) -> None:
        self._shape = species, cells, size
        self._rows: list[np.ndarray] = []
        self._columns: list[np.ndarray] = []
        self._values: list[np.ndarray] = []

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        species, cells, size = self._shape
        groups, height, width = *rows.shape, columns.shape[1]
        if pairs is None:
            values = values.reshape(groups, height, species, size, width, species, size)
            group, row, i, a, column, j, b = indices = np.nonzero(values)
        else:
            values = values.reshape(groups, len(pairs), height, size, width, size)
            group, pair, row, a, column, b = indices = np.nonzero(values)
            i, j = pairs[pair].T
        row_cells, column_cells = rows[group, row], columns[group, column]
        exists = (row_cells >= 0) & (column_cells >= 0)
        self._rows.append(((i * cells + row_cells) * size + a)[exists])
        self._columns.append(((j * cells + column_cells) * size + b)[exists])
        self._values.append(values[indices][exists])

    def matrix(self) -> coo_array:
        length = int(np.prod(self._shape))
        places = np.concatenate(self._rows), np.concatenate(self._columns)
        return coo_array((np.concatenate(self._values), places), shape=(length, length))
