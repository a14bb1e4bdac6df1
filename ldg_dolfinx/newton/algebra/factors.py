"""Block LU factors, as preconditioners for PETSc.

They are several times faster than PETSc's own, through a fixed block size and single precision.
That does not limit the solution's accuracy, since Newton's residual is in double precision.
"""

import numpy as np
from petsc4py import PETSc

from ...base.parallel import total
from .elimination import Factors, filled, keys_of
from .sparsity import stored_values

_LARGEST_ERROR = 5e-3
_MOST_BY_DEGREE = 1000
"""Block rows. With 8,000 triangles, nested dissection saves a third of the products."""


class LU:
    """Complete factors in double precision. Like PETSc's, they pivot only within a block."""

    _precision: type[np.floating] = np.float64

    def __init__(self) -> None:
        self._factors: Factors | None = None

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
        if self._factors is None:
            self._factors = Factors(matrix.getBlockSize(), *self._pattern(matrix), self._precision)
        self._factors.update(stored_values(matrix))

    def _pattern(self, matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order of the rows, the matrix's keys and those of the factors."""
        order = _sparing_fill(matrix)
        keys = keys_of(matrix, order)
        return order, keys, filled(keys, len(order))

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


class HalvedLU(SingleLU):
    """Of a distributed matrix. For small ones it is faster than MUMPS.

    A line of cells separates the mesh into halves, and the first and the middle rank eliminate one
    each. Both then factorise what that leaves of the line.
    """

    _scatter: PETSc.Scatter | None = None
    _half: PETSc.Mat | None = None

    def apply(self, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._scatter and self._factors
        self._scatter(b, self._b)
        line = self._factors.forward(self._b.array_r)
        right = total(self._comm, line if len(line) else np.zeros(self._length * b.block_size))
        if len(line):
            self._line.solve(right, line)
        self._factors.backward(self._b.array_w)
        self._scatter(self._b, x, mode=PETSc.ScatterMode.REVERSE)

    def destroy(self, pc: PETSc.PC) -> None:
        if self._scatter:
            self._scatter.destroy()

    def _factorise(self, matrix: PETSc.Mat) -> None:
        if self._scatter is None:
            self._divide(matrix)
        (self._half,) = matrix.createSubMatrices(self._rows, submats=self._half and [self._half])
        size, corner = matrix.getBlockSize(), int(self._in_line.sum())
        if self._factors is None:
            order = _sparing_fill(self._half)
            order = np.append(order[~self._in_line[order]], np.flatnonzero(self._in_line))
            keys, dense = keys_of(self._half, order), np.arange(corner**2)
            pattern = filled(keys, len(order), corner)
            self._factors = Factors(size, order, keys, pattern, self._precision, corner)
            self._line = Factors(size, np.arange(corner), dense, dense, self._precision)
        self._factors.update(stored_values(self._half))
        share = self._factors.corner() if corner else np.zeros((self._length**2, size**2))
        self._line.update(total(self._comm, share))

    def _divide(self, matrix: PETSc.Mat) -> None:
        self._comm = comm = matrix.comm.tompi4py()
        size, middle = matrix.getBlockSize(), comm.size // 2
        count = matrix.getSize()[0] // size
        (whole,) = matrix.createSubMatrices(_blocks(size, np.arange(count * (comm.rank == 0))))
        own = matrix.getOwnershipRanges()[middle] // size
        second, line = comm.bcast(_halves(whole, own) if comm.rank == 0 else None)
        cells = np.flatnonzero((line | (second == (comm.rank > 0))) & (comm.rank in (0, middle)))
        self._rows, self._in_line, self._length = _blocks(size, cells), line[cells], int(line.sum())
        self._b = PETSc.Vec().createSeq(size * len(cells), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(matrix.createVecLeft(), self._rows, self._b, None)


class IncompleteLU(LU):
    """ILU(0), in single precision unless that overflows."""

    _precision = np.float32

    def _pattern(self, matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        order = np.arange(matrix.getSize()[0] // matrix.getBlockSize())
        return order, (keys := keys_of(matrix, order)), keys

    def _serves(self, matrix: PETSc.Mat) -> bool:
        ones, found = matrix.createVecs()
        ones.set(1)
        self.apply(None, ones, found)
        return bool(np.isfinite(found.array).all())


def _halves(matrix: PETSc.Mat, cut: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the block rows in the second half and of those in the line: the shortest of those
    at this `cut` of the rows and in the middle of a sweep across the mesh."""
    sweep = np.argsort(_ordered(matrix, "rcm"))
    cells = np.arange(count := len(sweep))
    rows, columns = np.divmod(keys_of(matrix, cells), count)
    found = []
    for second in (cells >= cut, sweep >= count // 2):
        border = np.isin(cells, np.array([rows, columns])[:, second[rows] != second[columns]])
        found += [(second, border & second), (second, border & ~second)]
    return min(found, key=lambda halves: halves[1].sum())


def _sparing_fill(matrix: PETSc.Mat) -> np.ndarray:
    """An order of the block rows. Minimum degree is best on a chain, and on a small mesh."""
    rows, size = matrix.getSize()[0], matrix.getBlockSize()
    wide = rows > _MOST_BY_DEGREE * size and matrix.getInfo()["nz_used"] > 3 * rows * size
    return _ordered(matrix, "metisnd" if wide and PETSc.Sys.hasExternalPackage("metis") else "qmd")


def _ordered(matrix: PETSc.Mat, kind: str) -> np.ndarray:
    return matrix.getOrdering(kind)[0].indices.copy() if matrix.getSize()[0] else np.zeros(0, int)


def _blocks(size: int, rows: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createBlock(size, rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
