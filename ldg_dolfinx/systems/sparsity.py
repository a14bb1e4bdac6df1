"""PETSc block matrices with a fixed pattern."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..jit.native import load
from .scheme import with_all_pairs

_ROWS_PER_CALL = 4096
_WHOLE = np.zeros((1, 2), np.int32)
_PETSC = ctypes.CDLL(PETSc.__file__)
"""petsc4py has no view of a block matrix's values."""


def allocate(
    comm: MPI.Comm, owned: int, block: int, couplings: list[tuple[np.ndarray, np.ndarray]]
) -> PETSc.Mat:
    """A matrix of zeros with room for `Inserter` at these block rows and columns."""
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


@contextmanager
def stored_values(matrix: PETSc.Mat) -> Iterator[int]:
    """The address of a sequential block matrix's values."""
    handle, values = ctypes.c_void_p(matrix.handle), ctypes.c_void_p()
    if code := _PETSC.MatSeqBAIJGetArray(handle, ctypes.byref(values)):
        raise PETSc.Error(code)
    yield values.value or 0
    _PETSC.MatSeqBAIJRestoreArray(handle, ctypes.byref(values))


class Inserter:
    """Adds to the values of a matrix from `allocate`. PETSc gets only what other ranks share."""

    def __init__(self, matrix: PETSc.Mat, species: int) -> None:
        self._matrix, self._species, size = matrix, species, matrix.getBlockSize()
        self._size = size
        self._range = [end // size for end in matrix.getOwnershipRange()]
        self._own: list[np.ndarray | int] = []
        if "baij" in matrix.getType() and self._range[1] > self._range[0]:
            own = matrix.getDiagonalBlock()
            with stored_values(own) as address:
                self._own = [*(a.astype(np.int32) for a in own.getRowIJ(compressed=True)), address]
            own.destroy()

    def __call__(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray | None
    ) -> None:
        """As `Blocks.add`, at these block rows and columns."""
        if not len(rows):
            return
        rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
        values = np.ascontiguousarray(values).reshape(len(rows), -1)
        if self._own:
            tiles, across = (_WHOLE, 1) if pairs is None else (pairs, self._species)
            library = load(__file__, "sparsity.c", B=self._size, T=self._size // across)
            left = np.empty(len(rows), np.int32)
            count = library.insert(
                *(*self._own, *self._range, *rows.shape, columns.shape[1], len(tiles)),
                *(a.astype(np.int32, "C", copy=False) for a in (tiles, rows, columns)),
                *(values, left),
            )
            if not count:
                return
            rows, columns, values = (a[left[:count]] for a in (rows, columns, values))
        if pairs is not None:
            values = with_all_pairs(values, pairs, self._species, rows.shape[1], columns.shape[1])
        self._matrix.setValuesBlockedRCV(rows, columns, values.reshape(len(rows), -1), addv=True)
