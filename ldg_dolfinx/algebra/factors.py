"""Block LU factors of one rank's matrix, as preconditioners for PETSc.

They are several times faster than PETSc's own, through a fixed block size and single precision.
That does not limit the solution's accuracy, since Newton's residual is in double precision.
"""

import itertools

import numpy as np
from petsc4py import PETSc

from ..jit.native import Record, lanes, load
from ..spaces.patches import aligned_zeros
from .sparsity import stored_values

_SPARE = 16
"""Entries that cover the widest vector."""
_LARGEST_ERROR = 5e-3


class LU:
    """Complete factors in double precision. Like PETSc's, they pivot only within a block."""

    _precision: type[np.floating] = np.float64

    def __init__(self) -> None:
        self._factors: _Factors | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self.update(pc.getOperators()[1])

    def update(self, matrix: PETSc.Mat) -> None:
        self._factorise(matrix)
        if self._precision is np.float32 and not self._serves(matrix):
            self._precision, self._factors = np.float64, None
            self._factorise(matrix)

    def apply(self, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._factors
        self._factors.solve(b.array_r, x.array_w)

    def _factorise(self, matrix: PETSc.Mat) -> None:
        self._factors = self._factors or _Factors(matrix, *self._pattern(matrix), self._precision)
        self._factors.update(matrix)

    def _pattern(self, matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
        """The order of the rows, and the factors' sorted entries as row · rows + column."""
        order = matrix.getOrdering("qmd")[0].indices.copy()
        count, keys = len(order), _keys(matrix, order)
        later: list[set[int]] = [set() for _ in order]
        for pair in zip(*(a.tolist() for a in np.divmod(keys, count)), strict=True):
            later[min(pair)].add(max(pair))
        for row, columns in enumerate(later):
            columns.discard(row)
            if columns:
                later[min(columns)] |= columns
        rows = np.repeat(np.arange(count), [len(columns) for columns in later])
        fill = np.fromiter(itertools.chain.from_iterable(later), np.int64)
        return order, np.unique(np.concatenate([keys, rows * count + fill, fill * count + rows]))

    def _serves(self, matrix: PETSc.Mat) -> bool:
        return True


class SingleLU(LU):
    """In single precision, until a matrix comes that is too ill-conditioned for it."""

    _precision = np.float32

    def _serves(self, matrix: PETSc.Mat) -> bool:
        """Whether a step of iterative refinement hardly changes a solution."""
        b, x = matrix.createVecs()
        size, correction = matrix.getBlockSize(), x.duplicate()
        b.array.reshape(-1, size)[:] = 2 + np.cos(np.arange(size))
        self.apply(None, b, x)
        self.apply(None, b - matrix @ x, correction)
        return bool(correction.norm() < _LARGEST_ERROR * x.norm())


class Gathered:
    """The factors of a distributed matrix, on rank 0. For small ones that is faster than MUMPS."""

    def __init__(self) -> None:
        self._factors = SingleLU()
        self._whole: PETSc.Mat | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        if self._whole is None:
            self._scatter, self._b = PETSc.Scatter.toZero(matrix.createVecLeft())
            self._x, size = self._b.duplicate(), matrix.getBlockSize()
            blocks = np.arange(self._b.size // size, dtype=PETSc.IntType)
            self._rows = PETSc.IS().createBlock(size, blocks, comm=PETSc.COMM_SELF)
        (self._whole,) = matrix.createSubMatrices(self._rows, submats=self._whole and [self._whole])
        if self._b.size:
            self._factors.update(self._whole)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._scatter(b, self._b)
        if self._b.size:
            self._factors.apply(None, self._b, self._x)
        self._scatter(self._x, x, mode=PETSc.ScatterMode.REVERSE)

    def destroy(self, pc: PETSc.PC) -> None:
        if self._whole:
            self._scatter.destroy()


class IncompleteLU(LU):
    """ILU(0), in single precision unless that overflows."""

    _precision = np.float32

    def _pattern(self, matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
        order = np.arange(matrix.getSize()[0] // matrix.getBlockSize())
        return order, _keys(matrix, order)

    def _serves(self, matrix: PETSc.Mat) -> bool:
        ones, found = matrix.createVecs()
        ones.set(1)
        self.apply(None, ones, found)
        return bool(np.isfinite(found.array).all())


class _Factors:
    def __init__(
        self, matrix: PETSc.Mat, order: np.ndarray, keys: np.ndarray, precision: type[np.floating]
    ) -> None:
        count, size = len(order), matrix.getBlockSize()
        real = "float" if precision is np.float32 else "double"
        self._library = load(__file__, "factors.c", B=size, REAL=real)
        rows = np.arange(count + 1, dtype=np.int64)
        starts, pivots = (np.searchsorted(keys, k) for k in (rows * count, rows * (count + 1)))
        row, column = np.divmod(keys, max(count, 1))
        places = np.argsort(
            np.argsort(np.where(column <= row, row, 2 * count - row), kind="stable")
        )
        indices = (a.astype(np.int32) for a in (order, starts, pivots, column, places))
        blocks = np.zeros(len(keys) * size**2 + _SPARE, precision)
        self._record = Record(count, *indices, blocks, np.zeros(len(keys)))

        given = _keys(matrix, order)
        self._sources = np.full(len(keys), -1, dtype=np.int32)
        self._sources[np.searchsorted(keys, given)] = np.arange(len(given))
        longest = np.diff(starts).max(initial=0)
        self._row = aligned_zeros((longest + 1) * size * (size + _SPARE) // lanes() + 1)
        self._slots = np.full(count, -1, dtype=np.int32)
        self._work = np.empty(count * size)

    def update(self, matrix: PETSc.Mat) -> None:
        values = stored_values(matrix)
        self._library.factorise(self._record, values, self._sources, self._row, self._slots)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        self._library.solve(self._record, b, x, self._work)


def _keys(matrix: PETSc.Mat, order: np.ndarray) -> np.ndarray:
    """Each stored block's row · rows + column, in the new order."""
    if not len(order):
        return np.zeros(0, dtype=np.int64)
    starts, columns = matrix.getRowIJ(compressed=True)
    position = np.argsort(order).astype(np.int64)
    return np.repeat(position, np.diff(starts)) * len(order) + position[columns]
