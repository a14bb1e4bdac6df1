"""Block LU factors with a fixed pattern, as factors.c makes them.

A pattern is a sorted list of keys, row · rows + column, in the order of elimination.
"""

import itertools

import numpy as np
from petsc4py import PETSc

from ...formulas.compiling.native import Struct, lanes, load
from ...mesh.spaces.packed import aligned_zeros

_SPARE = 16
"""Entries that cover the widest vector."""


def keys_of(matrix: PETSc.Mat, order: np.ndarray) -> np.ndarray:
    """Of each stored block in turn, if the rows and columns are put in this order."""
    if not len(order):
        return np.zeros(0, dtype=np.int64)
    starts, columns = matrix.getRowIJ(compressed=True)
    position = np.argsort(order).astype(np.int64)
    return np.repeat(position, np.diff(starts)) * len(order) + position[columns]


def filled(keys: np.ndarray, count: int, corner: int = 0) -> np.ndarray:
    """The pattern of the complete factors. So many last rows and columns are a dense `corner`."""
    later: list[set[int]] = [set() for _ in range(count)]
    for pair in zip(*(a.tolist() for a in np.divmod(keys, max(count, 1))), strict=True):
        later[min(pair)].add(max(pair))
    if corner:
        later[-corner].update(range(count - corner, count))
    for row, columns in enumerate(later):
        columns.discard(row)
        if columns:
            later[min(columns)] |= columns
    rows = np.repeat(np.arange(count), [len(columns) for columns in later])
    fill = np.fromiter(itertools.chain.from_iterable(later), np.int64)
    return np.unique(np.concatenate([keys, rows * count + fill, fill * count + rows]))


class Factors:
    """Of a matrix whose blocks have this `size` and the keys `given`, with the pattern `keys`."""

    def __init__(
        self,
        size: int,
        order: np.ndarray,
        given: np.ndarray,
        keys: np.ndarray,
        precision: type[np.floating],
        corner: int = 0,
    ) -> None:
        count, real = len(order), "float" if precision is np.float32 else "double"
        self._library = load(__file__, "factors.c", B=size, REAL=real)
        rows, inner = np.arange(count + 1, dtype=np.int64), count - corner
        starts, pivots = (np.searchsorted(keys, k) for k in (rows * count, rows * (count + 1)))
        row, column = np.divmod(keys, max(count, 1))
        places = np.argsort(
            np.argsort(np.where(column <= row, row, 2 * count - row), kind="stable")
        )
        indices = (a.astype(np.int32) for a in (order, starts, pivots, column, places))
        blocks, self._sizes = np.zeros(len(keys) * size**2 + _SPARE, precision), np.zeros(len(keys))
        self._record = Struct(count, inner, *indices, blocks, self._sizes)
        self._blocks = blocks[:-_SPARE].reshape(len(keys), size**2)
        self._corner = np.flatnonzero((row >= inner) & (column >= inner))
        self._corner_places = places[self._corner]

        self._sources = np.full(len(keys), -1, dtype=np.int32)
        self._sources[np.searchsorted(keys, given)] = np.arange(len(given))
        longest = np.diff(starts).max(initial=0)
        self._row = aligned_zeros((longest + 1) * size * (size + _SPARE) // lanes() + 1)
        self._slots = np.full(count, -1, dtype=np.int32)
        self._work = np.empty(count * size)
        self._in_corner = self._work[inner * size :]

    def update(self, values: int | np.ndarray) -> None:
        """From the matrix's blocks, or their address."""
        self._library.factorise(self._record, values, self._sources, self._row, self._slots)

    def corner(self) -> np.ndarray:
        """This share of the Schur complement, as blocks by rows."""
        return np.where(self._sizes[self._corner, None], self._blocks[self._corner_places], 0)

    def forward(self, b: np.ndarray) -> np.ndarray:
        """This share of the corner's right side. Put the corner's solution in its place."""
        self._library.forward(self._record, b, self._work)
        return self._in_corner

    def backward(self, x: np.ndarray) -> None:
        self._library.backward(self._record, self._work, x)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        self.forward(b)
        self.backward(x)
