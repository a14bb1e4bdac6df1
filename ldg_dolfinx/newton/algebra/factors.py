"""Block LU factors, as preconditioners for PETSc.

They are several times faster than PETSc's own, through a fixed block size and single precision.
That does not limit the solution's accuracy, since Newton's residual is in double precision.

PETSc makes each from the name of its class, and calls its `setUp`, `apply` and `destroy`.
"""

import numpy as np
from petsc4py import PETSc

from ...base.parallel import total
from .elimination import Factors, complete_pattern, keys_of
from .sparsity import address_of_values

_LARGEST_ERROR = 5e-3
"""Single precision serves while a solve with it has a smaller relative error than this."""
_MOST_ROWS_BY_MINIMUM_DEGREE = 1000
"""More block rows are ordered by nested dissection. With 8,000 triangles, that saves a third of the
products."""
_BLOCKS_PER_ROW_OF_A_CHAIN = 3
"""A matrix with no more blocks per row counts as a *chain*: block tridiagonal, as on a line."""


class LU:
    """Complete factors in double precision. Like PETSc's, they pivot only within a block."""

    _precision: type[np.floating] = np.float64

    def __init__(self) -> None:
        self._factors: Factors | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the matrix. Once single precision has failed, double precision stays."""
        matrix = pc.getOperators()[1]
        self._factorise(matrix)
        if self._precision is np.float32 and not self._single_precision_serves(matrix):
            self._precision = np.float64
            self._factors = None
            self._factorise(matrix)

    def apply(self, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve L U x = b."""
        assert self._factors
        self._factors.solve(b.array_r, x.array_w)

    def _factorise(self, matrix: PETSc.Mat) -> None:
        """Compute the factors. Their pattern is that of the first matrix."""
        if self._factors is None:
            self._factors = self._allocate(matrix)
        self._factors.update(address_of_values(matrix))

    def _allocate(self, matrix: PETSc.Mat) -> Factors:
        order = _fill_reducing_order(matrix)
        keys = keys_of(matrix, order)
        pattern = complete_pattern(keys, len(order))
        return Factors(matrix.getBlockSize(), order, keys, pattern, self._precision)

    def _single_precision_serves(self, matrix: PETSc.Mat) -> bool:
        """Whether a step of iterative refinement hardly changes the solution of a test problem."""
        b, x = matrix.createVecs()
        correction = x.duplicate()
        block_size = matrix.getBlockSize()
        # The right side is arbitrary: it is positive, and its entries differ within a block.
        b.array.reshape(-1, block_size)[:] = 2 + np.cos(np.arange(block_size))
        self.apply(None, b, x)
        self.apply(None, b - matrix @ x, correction)
        return bool(correction.norm() < _LARGEST_ERROR * x.norm())


class SingleLU(LU):
    """Complete factors in single precision, until a matrix is too ill-conditioned for that."""

    _precision = np.float32


class HalvedLU(SingleLU):
    """Complete factors of a distributed matrix. For small ones they are faster than MUMPS.

    A line of cells, the *separator*, divides the mesh into halves. The first and the middle rank
    eliminate one half each, with the separator as its corner. Both then factorise the Schur
    complement on the separator. All ranks call each method together.
    """

    _scatter: PETSc.Scatter | None = None
    _half: PETSc.Mat | None = None

    def apply(self, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._scatter and self._factors
        self._scatter(b, self._vector)
        on_separator = self._factors.forward(self._vector.array_r)
        if len(on_separator):
            right_side = total(self._comm, on_separator)
            self._separator_factors.solve(right_side, on_separator)
        else:  # A rank without a half must still take part in the sum.
            total(self._comm, np.zeros(self._separator_length * b.block_size))
        self._factors.backward(self._vector.array_w)
        self._scatter(self._vector, x, mode=PETSc.ScatterMode.REVERSE)

    def destroy(self, pc: PETSc.PC) -> None:
        if self._scatter:
            self._scatter.destroy()

    def _factorise(self, matrix: PETSc.Mat) -> None:
        if self._scatter is None:
            self._divide(matrix)
        reused = [self._half] if self._half else None
        (self._half,) = matrix.createSubMatrices(self._rows, submats=reused)
        block_size = matrix.getBlockSize()
        corner_rows = int(self._is_in_separator.sum())
        if self._factors is None:
            self._factors = self._allocate_half(block_size, corner_rows)
            dense = np.arange(corner_rows**2)
            self._separator_factors = Factors(
                block_size, np.arange(corner_rows), dense, dense, self._precision
            )
        self._factors.update(address_of_values(self._half))
        if corner_rows:
            share = self._factors.corner()
        else:
            share = np.zeros((self._separator_length**2, block_size**2))
        self._separator_factors.update(total(self._comm, share))

    def _allocate_half(self, block_size: int, corner_rows: int) -> Factors:
        """Allocate the factors of this rank's half, with the rows of the separator last."""
        order = _fill_reducing_order(self._half)
        inner_rows = order[~self._is_in_separator[order]]
        order = np.append(inner_rows, np.flatnonzero(self._is_in_separator))
        keys = keys_of(self._half, order)
        pattern = complete_pattern(keys, len(order), corner_rows)
        return Factors(block_size, order, keys, pattern, self._precision, corner_rows)

    def _divide(self, matrix: PETSc.Mat) -> None:
        """Choose the halves on rank 0, and prepare to bring each to the rank that eliminates it."""
        self._comm = comm = matrix.comm.tompi4py()
        block_size = matrix.getBlockSize()
        middle_rank = comm.size // 2
        gathered_rows = matrix.getSize()[0] // block_size if comm.rank == 0 else 0
        (gathered,) = matrix.createSubMatrices(_index_set(block_size, np.arange(gathered_rows)))
        first_row_of_middle_rank = matrix.getOwnershipRanges()[middle_rank] // block_size
        masks = _halves(gathered, first_row_of_middle_rank) if comm.rank == 0 else None
        is_in_second_half, is_in_separator = comm.bcast(masks)

        if comm.rank == 0:
            cells = np.flatnonzero(is_in_separator | ~is_in_second_half)
        elif comm.rank == middle_rank:
            cells = np.flatnonzero(is_in_separator | is_in_second_half)
        else:
            cells = np.zeros(0, int)
        self._rows = _index_set(block_size, cells)
        self._is_in_separator = is_in_separator[cells]
        self._separator_length = int(is_in_separator.sum())
        self._vector = PETSc.Vec().createSeq(block_size * len(cells), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(
            matrix.createVecLeft(), self._rows, self._vector, None
        )


class IncompleteLU(LU):
    """Incomplete factors without any fill, ILU(0), in single precision unless that overflows."""

    _precision = np.float32

    def _allocate(self, matrix: PETSc.Mat) -> Factors:
        block_size = matrix.getBlockSize()
        order = np.arange(matrix.getSize()[0] // block_size)
        keys = keys_of(matrix, order)
        return Factors(block_size, order, keys, keys, self._precision)

    def _single_precision_serves(self, matrix: PETSc.Mat) -> bool:
        """Whether a solve gives finite numbers."""
        ones, solution = matrix.createVecs()
        ones.set(1)
        self.apply(None, ones, solution)
        return bool(np.isfinite(solution.array).all())


def _halves(matrix: PETSc.Mat, cut: int) -> tuple[np.ndarray, np.ndarray]:
    """Divide the block rows into halves. Return masks of the second half and of the separator.

    Two divisions are tried: at the row `cut`, and in the middle of a sweep across the mesh in the
    reverse Cuthill–McKee order. The separator may lie on either side of each, and the shortest of
    the four is taken.
    """
    position_in_sweep = np.argsort(_ordering(matrix, "rcm"))
    count = len(position_in_sweep)
    cells = np.arange(count)
    rows, columns = np.divmod(keys_of(matrix, cells), count)
    candidates = []
    for is_second in (cells >= cut, position_in_sweep >= count // 2):
        crosses = is_second[rows] != is_second[columns]
        is_at_border = np.isin(cells, [rows[crosses], columns[crosses]])
        candidates.append((is_second, is_at_border & is_second))
        candidates.append((is_second, is_at_border & ~is_second))
    return min(candidates, key=lambda masks: masks[1].sum())


def _fill_reducing_order(matrix: PETSc.Mat) -> np.ndarray:
    """An order of elimination for the block rows that makes little fill.

    Minimum degree is best on a chain and on a small mesh, and nested dissection elsewhere.
    """
    rows, block_size = matrix.getSize()[0], matrix.getBlockSize()
    is_large_and_no_chain = (
        rows > _MOST_ROWS_BY_MINIMUM_DEGREE * block_size
        and matrix.getInfo()["nz_used"] > _BLOCKS_PER_ROW_OF_A_CHAIN * rows * block_size
    )
    dissects = is_large_and_no_chain and PETSc.Sys.hasExternalPackage("metis")
    return _ordering(matrix, "metisnd" if dissects else "qmd")


def _ordering(matrix: PETSc.Mat, kind: str) -> np.ndarray:
    """The block rows in PETSc's ordering of this kind. The matrix may be empty."""
    if not matrix.getSize()[0]:
        return np.zeros(0, int)
    return matrix.getOrdering(kind)[0].indices.copy()


def _index_set(block_size: int, block_rows: np.ndarray) -> PETSc.IS:
    indices = block_rows.astype(PETSc.IntType)
    return PETSc.IS().createBlock(block_size, indices, comm=PETSc.COMM_SELF)
