"""The condensed Jacobian: a PETSc matrix with one dense block per pair of cells, filled in place."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array

from ..discrete.discretization import Discretization
from ..discrete.operators import block_rows

_ENTRIES_PER_CALL = 2**17


class BlockMatrix:
    def __init__(self, discretization: Discretization) -> None:
        self._basis = basis = discretization.basis
        self._species = discretization.physics.size
        cells = np.arange(basis.local, dtype=np.int32)
        self._global = basis.cell_map.local_to_global(cells).astype(PETSc.IntType)

        couplings = [(chunk.patch, chunk.patch) for chunk in discretization.patches.chunks]
        wide = discretization.space.regularization_type == "H2"  # all else fits the patches
        terms = discretization.regularization(1.0) if wide else []
        for matrix in [discretization.S, *(C for _, C in terms)]:
            couplings.append((block_rows(matrix)[:, None], matrix.indices[:, None]))
        self.matrix = allocate(
            basis.comm,
            basis.owned,
            self._species * basis.size,
            [(self._global[rows], self._global[columns]) for rows, columns in couplings],
            PETSc.Mat.Type.BAIJ,
        )

    def clear(self) -> None:
        self.matrix.zeroEntries()

    def add(self, patch: np.ndarray, values: np.ndarray, factors: np.ndarray) -> None:
        """Add (cell, i, member × a, j, member × b), with the rows of species i times a factor."""
        (cells, members), N, size = patch.shape, self._species, self._basis.size
        ordered = np.empty((cells, members, N, size, members, N, size))
        values = values.reshape(cells, N, members, size, N, members, size)
        factors = factors.reshape(N, 1, 1, 1, 1)
        np.multiply(values.transpose(0, 2, 1, 3, 5, 4, 6), factors, out=ordered)
        insert(self.matrix, self._global[patch], self._global[patch], ordered)

    def add_scalar(self, matrix: bsr_array, factors: np.ndarray) -> None:
        """Add a scalar operator, times each species' factor."""
        N, size = self._species, self._basis.size
        rows, columns = self._global[block_rows(matrix), None], self._global[matrix.indices, None]
        length = 1 + _ENTRIES_PER_CALL // (N * size) ** 2
        for start in range(0, len(rows), length):
            some = slice(start, start + length)
            values = np.zeros((len(rows[some]), N, size, N, size))
            for i, factor in enumerate(factors):
                np.multiply(matrix.data[: len(rows)][some], factor, out=values[:, i, :, i])
            insert(self.matrix, rows[some], columns[some], values)

    def finish(self) -> None:
        self.matrix.assemble()


def insert(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Add a stack of dense matrices at these block rows and columns."""
    if len(rows):
        matrix.setValuesBlockedRCV(rows, columns, values.reshape(len(rows), -1), addv=True)


def allocate(
    comm: PETSc.Comm,
    owned: int,
    block: int,
    couplings: list[tuple[np.ndarray, np.ndarray]],
    kind: str,
) -> PETSc.Mat:
    """A matrix of zeros with room for `insert` at these rows and columns."""
    pattern = PETSc.Mat().create(comm)
    pattern.setSizes([(owned, None)] * 2)
    pattern.setType(PETSc.Mat.Type.PREALLOCATOR)
    pattern.setUp()
    for rows, columns in couplings:
        if len(rows):
            zeros = np.zeros((len(rows), rows.shape[1] * columns.shape[1]))
            pattern.setValuesRCV(rows, columns, zeros)
    pattern.assemble()
    scalar = PETSc.Mat().createAIJ([(owned, None)] * 2, comm=comm)
    pattern.preallocatorPreallocate(scalar)
    starts, columns, _ = scalar.getValuesCSR()

    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(owned * block, None)] * 2, block)
    matrix.setType(kind)
    matrix.setPreallocationCSR((starts, columns))
    matrix.assemble()
    return matrix
