"""PETSc block matrices with a fixed pattern."""

import ctypes

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...formulas.compiling.native import Struct, load
from ...mesh.spaces.basis import Basis
from ...physics.interfaces.blocks import with_all_pairs

_ROWS_PER_CALL = 4096
_WHOLE = np.zeros((1, 2), np.int32)
_PETSC = ctypes.CDLL(PETSc.__file__)
"""petsc4py has no view of a block matrix's values."""


def numbering(basis: Basis) -> np.ndarray:
    """The number of each cell and ghost among those of all ranks. A last entry, −1, stands for no
    cell."""
    numbers = basis.cell_map.local_to_global(np.arange(basis.local, dtype=np.int32))
    return np.append(numbers, -1).astype(PETSc.IntType)


def allocate(
    comm: MPI.Comm, owned: int, block: int, couplings: list[tuple[np.ndarray, np.ndarray]]
) -> PETSc.Mat:
    """A matrix of zeros with room for `Inserter` at these block rows and columns."""
    pattern = PETSc.Mat().create(comm)
    pattern.setSizes([(owned, None)] * 2)
    pattern.setType(PETSc.Mat.Type.PREALLOCATOR)
    pattern.setUp()
    for rows, columns in couplings:
        present = (rows >= 0).any(axis=1)
        rows, columns = rows[present], columns[present]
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


def stored_values(matrix: PETSc.Mat) -> int:
    """The address of a sequential block matrix's values, which lasts as long as its pattern."""
    handle, values = ctypes.c_void_p(matrix.handle), ctypes.c_void_p()
    if code := _PETSC.MatSeqBAIJGetArray(handle, ctypes.byref(values)):
        raise PETSc.Error(code)
    address = values.value or 0
    _PETSC.MatSeqBAIJRestoreArray(handle, ctypes.byref(values))
    return address


class Inserter:
    """Adds to the values of a matrix from `allocate`. PETSc gets only what other ranks share.

    A block holds so many `species`, and block rows take turns in so many `kinds` of them.
    """

    def __init__(self, matrix: PETSc.Mat, species: int, kinds: int = 1) -> None:
        self._matrix, self._species, self._size = matrix, species, matrix.getBlockSize()
        self._factors = np.ones((kinds, kinds, *(species, self._size // species) * 2))
        self._whole, self._tiled = (
            load(__file__, "sparsity.c", B=self._size, T=self._size // n) for n in (1, species)
        )
        first, end = (row // self._size for row in matrix.getOwnershipRange())
        self._own = None
        if "baij" in matrix.getType() and end > first:
            own = matrix.getDiagonalBlock()
            pattern = (a.astype(np.int32) for a in own.getRowIJ(compressed=True))
            self._own = Struct(first, end, *pattern, stored_values(own), self._factors, kinds)
            own.destroy()

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """From now on, multiply what is added by these factors, by species."""
        kinds, N = len(self._factors), self._species
        self._factors[:] = rows.reshape(kinds, 1, 1, 1, N, 1) * columns.reshape(kinds, N, 1, 1, 1)

    def __call__(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray | None
    ) -> None:
        """As `Blocks.add`, at these block rows and columns."""
        (count, height), width, size = rows.shape, columns.shape[1], self._size
        if not count:
            return
        if self._own is not None:
            tiles, library = (_WHOLE, self._whole) if pairs is None else (pairs, self._tiled)
            left = np.empty(count, np.int32)
            count = library.insert(
                *(self._own, count, height, width, len(tiles), tiles),
                *(rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)),
                *(np.ascontiguousarray(values), left),
            )
            if not count:
                return
            rows, columns, values = (a[left[:count]] for a in (rows, columns, values))
        if pairs is not None:
            values = with_all_pairs(values, pairs, self._species, height, width)
        kinds = len(self._factors)
        of_row, of_column = (indices.max(axis=1) % kinds for indices in (rows, columns))
        factors = self._factors.reshape(kinds, kinds, size, size).mT[of_row, of_column]
        factors = factors[:, None, :, None]
        scaled = values.reshape(count, height, size, width, size) * factors
        # Blocks of zeros may lie outside the pattern, also where an overflow has made them NaN.
        k, i, j = np.nonzero(np.abs(scaled).max(axis=(2, 4)) > 0)
        blocks = scaled[k, i, :, j].reshape(len(k), size**2)
        self._matrix.setValuesBlockedRCV(rows[k, i, None], columns[k, j, None], blocks, addv=True)
