"""PETSc block matrices with a fixed pattern: allocating them, and adding to their values.

Here a *patch* is any group of block rows and columns that one dense matrix couples, and those are
its *members*. A *tile* is the part of a block that belongs to one pair of species.
"""

import ctypes

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...formulas.compiling.native import Struct, load
from ...mesh.spaces.basis import Basis
from ...physics.interfaces.blocks import with_all_pairs

_PATCHES_PER_CALL = 4096
"""PETSc is told the pattern of so many patches at a time, each with an array of zeros."""
_ONE_TILE = np.zeros((1, 2), np.int32)
"""The list of tiles for a block that is added whole."""
_PETSC = ctypes.CDLL(PETSc.__file__)
"""PETSc's C interface, since petsc4py has no view of a block matrix's values."""


def global_cell_numbers(basis: Basis) -> np.ndarray:
    """The number of each cell and ghost among those of all ranks.

    A last entry is −1, so that the index −1, which stands for no cell, keeps its meaning.
    """
    numbers = basis.cell_map.local_to_global(np.arange(basis.local, dtype=np.int32))
    return np.append(numbers, -1).astype(PETSc.IntType)


def allocate(
    comm: MPI.Comm, owned: int, block_size: int, couplings: list[tuple[np.ndarray, np.ndarray]]
) -> PETSc.Mat:
    """Make a block matrix of zeros, of which this rank has `owned` block rows.

    Each of the `couplings` has global block rows and columns as (patch, member), with −1 for none.
    There is room for a block at each row and column of a patch. All ranks call it together.
    """
    starts, columns = _pattern(comm, owned, couplings)
    sizes = (owned * block_size, None)
    matrix = PETSc.Mat().createBAIJ([sizes, sizes], block_size, csr=(starts, columns), comm=comm)
    matrix.assemble()
    return matrix


def _pattern(
    comm: MPI.Comm, owned: int, couplings: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the columns of this rank's block rows, as compressed sparse rows.

    They are read off a matrix with one entry for each block, into which all ranks insert.
    """
    sizes = (owned, None)
    preallocator = PETSc.Mat().create(comm)
    preallocator.setSizes([sizes, sizes])
    preallocator.setType(PETSc.Mat.Type.PREALLOCATOR)
    preallocator.setUp()
    for rows, columns in couplings:
        is_present = (rows >= 0).any(axis=1)
        rows, columns = rows[is_present], columns[is_present]
        for start in range(0, len(rows), _PATCHES_PER_CALL):
            chunk = slice(start, start + _PATCHES_PER_CALL)
            zeros = np.zeros((len(rows[chunk]), rows.shape[1] * columns.shape[1]))
            preallocator.setValuesRCV(rows[chunk].copy(), columns[chunk].copy(), zeros)
    preallocator.assemble()
    scalar = PETSc.Mat().createAIJ([sizes, sizes], comm=comm)
    preallocator.preallocatorPreallocate(scalar)
    starts, columns, _ = scalar.getValuesCSR()
    preallocator.destroy()
    scalar.destroy()
    return starts, columns


def address_of_values(matrix: PETSc.Mat) -> int:
    """The address of a sequential block matrix's values, which lasts as long as its pattern."""
    handle = ctypes.c_void_p(matrix.handle)
    values = ctypes.c_void_p()
    error_code = _PETSC.MatSeqBAIJGetArray(handle, ctypes.byref(values))
    if error_code:
        raise PETSc.Error(error_code)
    address = values.value or 0
    _PETSC.MatSeqBAIJRestoreArray(handle, ctypes.byref(values))
    return address


class Inserter:
    """It adds to the values of a matrix from `allocate`.

    sparsity.c writes this rank's own blocks in place. PETSc gets only the patches that reach into
    other ranks, or all of them if the matrix is not stored in blocks.
    """

    def __init__(self, matrix: PETSc.Mat, species: int, kinds: int = 1) -> None:
        """Prepare for blocks that hold so many `species`, with a tile for each pair of them.

        Block row r is of the kind r modulo `kinds`, and each kind is scaled in its own way. A
        `TileMatrix` has one species in a block, and a kind for each of the problem's species.
        """
        self._matrix = matrix
        self._species = species
        self._block_size = block_size = matrix.getBlockSize()
        tile_size = block_size // species
        # For each kind of row and of column, a block of factors that is stored by columns.
        self._factors = np.ones((kinds, kinds, species, tile_size, species, tile_size))
        self._library_for_blocks = load(__file__, "sparsity.c", B=block_size, T=block_size)
        self._library_for_tiles = load(__file__, "sparsity.c", B=block_size, T=tile_size)

        first, end = (row // block_size for row in matrix.getOwnershipRange())
        self._record = None
        if "baij" in matrix.getType() and end > first:
            local_part = matrix.getDiagonalBlock()
            starts, columns = local_part.getRowIJ(compressed=True)
            self._record = Struct(
                first,
                end,
                starts.astype(np.int32),
                columns.astype(np.int32),
                address_of_values(local_part),
                self._factors,
                kinds,
            )
            local_part.destroy()

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """From now on, multiply what is added by these factors, by kind and species."""
        kinds, N = len(self._factors), self._species
        self._factors[:] = rows.reshape(kinds, 1, 1, 1, N, 1) * columns.reshape(kinds, N, 1, 1, 1)

    def __call__(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray | None
    ) -> None:
        """Add blocks as `Blocks.add` describes, but at global block rows and columns."""
        count, height = rows.shape
        if not count:
            return
        if self._record is None:
            self._add_through_petsc(rows, columns, values, pairs)
            return
        library = self._library_for_blocks if pairs is None else self._library_for_tiles
        tiles = _ONE_TILE if pairs is None else pairs
        skipped = np.empty(count, np.int32)
        skipped_count = library.insert(
            self._record,
            count,
            height,
            columns.shape[1],
            len(tiles),
            tiles,
            rows.astype(np.int32, copy=False),
            columns.astype(np.int32, copy=False),
            np.ascontiguousarray(values),
            skipped,
        )
        if skipped_count:
            skipped = skipped[:skipped_count]
            self._add_through_petsc(rows[skipped], columns[skipped], values[skipped], pairs)

    def _add_through_petsc(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray | None
    ) -> None:
        """Scale the blocks of these patches, and hand those that are not zero to PETSc."""
        count, height = rows.shape
        width = columns.shape[1]
        size, kinds = self._block_size, len(self._factors)
        if pairs is not None:
            values = with_all_pairs(values, pairs, self._species, height, width)
        # All members of a patch are of one kind. The maximum passes over those that are absent.
        row_kinds = rows.max(axis=1) % kinds
        column_kinds = columns.max(axis=1) % kinds
        factors = self._factors.reshape(kinds, kinds, size, size).mT[row_kinds, column_kinds]
        scaled = values.reshape(count, height, size, width, size) * factors[:, None, :, None]
        # Blocks of zeros may lie outside the pattern, also where an overflow has made them NaN.
        patch, i, j = np.nonzero(np.abs(scaled).max(axis=(2, 4)) > 0)
        blocks = scaled[patch, i, :, j].reshape(len(patch), size**2)
        self._matrix.setValuesBlockedRCV(
            rows[patch, i, None], columns[patch, j, None], blocks, addv=True
        )
