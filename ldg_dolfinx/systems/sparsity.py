"""PETSc block matrices with a fixed pattern."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

_ROWS_PER_CALL = 4096


def allocate(
    comm: MPI.Comm, owned: int, block: int, couplings: list[tuple[np.ndarray, np.ndarray]]
) -> PETSc.Mat:
    """A matrix of zeros with room for `insert` at these block rows and columns."""
    pattern = PETSc.Mat().create(comm)
    pattern.setSizes([(owned, None)] * 2)
    pattern.setType(PETSc.Mat.Type.PREALLOCATOR)
    pattern.setUp()
    for rows, columns in couplings:
        for start in range(0, len(rows), _ROWS_PER_CALL):
            some = slice(start, start + _ROWS_PER_CALL)
            zeros = np.zeros((len(rows[some]), rows.shape[1] * columns.shape[1]))
            pattern.setValuesRCV(rows[some].copy(), columns[some].copy(), zeros)
    pattern.assemble()
    scalar = PETSc.Mat().createAIJ([(owned, None)] * 2, comm=comm)
    pattern.preallocatorPreallocate(scalar)
    starts, columns, _ = scalar.getValuesCSR()
    pattern.destroy()
    scalar.destroy()

    matrix = PETSc.Mat().createBAIJ(
        [(owned * block, None)] * 2, block, csr=(starts, columns), comm=comm
    )
    matrix.assemble()
    return matrix


def insert(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Add a stack of dense matrices at these block rows and columns."""
    if len(rows):
        rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
        matrix.setValuesBlockedRCV(rows, columns, values.reshape(len(rows), -1), addv=True)
