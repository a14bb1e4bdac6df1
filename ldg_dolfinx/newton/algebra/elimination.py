"""Block LU factors with a fixed pattern, as factors.c makes them.

The *key* of a block is row · (number of rows) + column, where both are counted in the order of
elimination. A *pattern* is a sorted array of keys, and so lists the blocks row by row.

The last rows and columns may be a dense *corner* that another rank has too. It is not factorised,
but gets this rank's share of the Schur complement.
"""

import itertools

import numpy as np
from petsc4py import PETSc

from ...formulas.compiling.native import Struct, lanes, load
from ...mesh.spaces.packed import aligned_zeros

_WIDEST_VECTOR = 16
"""The most entries of a vector in factors.c. It reads whole vectors, past the end of a column."""


def keys_of(matrix: PETSc.Mat, order: np.ndarray) -> np.ndarray:
    """The key of each block as the matrix stores them, if its rows are eliminated in this order."""
    if not len(order):
        return np.zeros(0, dtype=np.int64)
    starts, columns = matrix.getRowIJ(compressed=True)
    position = np.argsort(order).astype(np.int64)
    return np.repeat(position, np.diff(starts)) * len(order) + position[columns]


def complete_pattern(keys: np.ndarray, count: int, corner_rows: int = 0) -> np.ndarray:
    """The pattern of the complete factors of a matrix with these keys and `count` block rows."""
    # For each row, the later rows to which it is coupled in either direction.
    later: list[set[int]] = [set() for _ in range(count)]
    rows, columns = np.divmod(keys, max(count, 1))
    for pair in zip(rows.tolist(), columns.tolist(), strict=True):
        later[min(pair)].add(max(pair))
    if corner_rows:
        later[-corner_rows].update(range(count - corner_rows, count))
    # Eliminating a row couples all of its later ones. The first of them passes that on in its turn.
    for row, coupled in enumerate(later):
        coupled.discard(row)
        if coupled:
            later[min(coupled)] |= coupled
    rows = np.repeat(np.arange(count), [len(coupled) for coupled in later])
    columns = np.fromiter(itertools.chain.from_iterable(later), np.int64)
    return np.unique(np.concatenate([keys, rows * count + columns, columns * count + rows]))


class Factors:
    """The block LU factors of a sequential matrix. Fill outside their pattern is dropped."""

    def __init__(
        self,
        block_size: int,
        order: np.ndarray,
        matrix_keys: np.ndarray,
        pattern: np.ndarray,
        precision: type[np.floating],
        corner_rows: int = 0,
    ) -> None:
        """Allocate factors with this `pattern`. Call `update` before solving with them.

        `order` lists the matrix's block rows as they are eliminated. `matrix_keys` are those of its
        blocks, in the order in which it stores them.
        """
        real = "float" if precision is np.float32 else "double"
        self._library = load(__file__, "factors.c", B=block_size, REAL=real)
        count = len(order)
        first_of_corner = count - corner_rows

        # Where each row starts in the pattern, and where its diagonal block is.
        numbers = np.arange(count + 1, dtype=np.int64)
        starts = np.searchsorted(pattern, numbers * count)
        pivots = np.searchsorted(pattern, numbers * (count + 1))
        rows, columns = np.divmod(pattern, max(count, 1))
        # A solve reads L from the first row down, and then U from the last row up. The blocks are
        # stored in that order: `places` has the position in memory of each entry of the pattern.
        turns = np.where(columns <= rows, rows, 2 * count - rows)
        places = np.argsort(np.argsort(turns, kind="stable"))

        blocks = np.zeros(len(pattern) * block_size**2 + _WIDEST_VECTOR, precision)
        self._blocks = blocks[:-_WIDEST_VECTOR].reshape(len(pattern), block_size**2)
        self._magnitudes = np.zeros(len(pattern))
        self._record = Struct(
            count,
            first_of_corner,
            order.astype(np.int32),
            starts.astype(np.int32),
            pivots.astype(np.int32),
            columns.astype(np.int32),
            places.astype(np.int32),
            blocks,
            self._magnitudes,
        )
        is_in_corner = (rows >= first_of_corner) & (columns >= first_of_corner)
        self._corner_entries = np.flatnonzero(is_in_corner)
        self._corner_places = places[self._corner_entries]

        # The further arguments of `factorise`, which factors.c describes.
        self._sources = np.full(len(pattern), -1, dtype=np.int32)
        self._sources[np.searchsorted(pattern, matrix_keys)] = np.arange(len(matrix_keys))
        longest_row = np.diff(starts).max(initial=0)
        padded_block = block_size * (block_size + _WIDEST_VECTOR)
        self._row_work = aligned_zeros((longest_row + 1) * padded_block // lanes() + 1)
        self._slots = np.full(count, -1, dtype=np.int32)

        # The vector between the two substitutions, in the order of elimination.
        self._y = np.empty(count * block_size)
        self._y_in_corner = self._y[first_of_corner * block_size :]

    def update(self, values: int | np.ndarray) -> None:
        """Factorise the matrix that has these blocks, or has them at this address."""
        self._library.factorise(self._record, values, self._sources, self._row_work, self._slots)

    def corner(self) -> np.ndarray:
        """This rank's share of the Schur complement, as (block of the corner, entry)."""
        # factors.c does not write a block whose magnitude is 0, so that may hold old numbers.
        is_set = self._magnitudes[self._corner_entries, None]
        return np.where(is_set, self._blocks[self._corner_places], 0)

    def forward(self, b: np.ndarray) -> np.ndarray:
        """Solve L y = b, and return a view of this rank's share of the corner's right side.

        Put the corner's solution into that view before calling `backward`.
        """
        self._library.forward(self._record, b, self._y)
        return self._y_in_corner

    def backward(self, x: np.ndarray) -> None:
        """Solve U x = y, for the y of the last call of `forward`."""
        self._library.backward(self._record, self._y, x)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        """Solve L U x = b, if there is no corner."""
        self.forward(b)
        self.backward(x)
