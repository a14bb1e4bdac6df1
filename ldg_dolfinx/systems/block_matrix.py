"""The condensed Jacobian: one dense block per pair of cells, filled in place."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array

from ..discrete.discretization import Discretization
from ..discrete.operators import block_rows
from .coarse import CoarseLevel
from .sparsity import allocate, insert

_ENTRIES_PER_CALL = 2**16


class BlockMatrix:
    """`coarse_degree` adds a coarse level. `plain` stores it entry by entry."""

    def __init__(
        self, discretization: Discretization, coarse_degree: int | None, *, plain: bool
    ) -> None:
        basis, N = discretization.basis, discretization.physics.size
        length = 1 + _ENTRIES_PER_CALL // (N * basis.size) ** 2
        self._scalar_blocks = np.zeros((length, N, basis.size, N, basis.size))
        cells = np.arange(basis.local, dtype=np.int32)
        self._global = np.append(basis.cell_map.local_to_global(cells), -1).astype(PETSc.IntType)

        patch = discretization.patches.patch
        couplings = [(patch.mT.reshape(-1, patch.shape[1]),) * 2]
        wide = discretization.space.regularization_type == "H2"  # all else fits the patches
        terms = discretization.regularization(1.0) if wide else []
        for matrix in [discretization.S, *(C for _, C in terms)]:
            couplings.append((block_rows(matrix)[:, None], matrix.indices[:, None]))
        indices = [(self._global[rows], self._global[columns]) for rows, columns in couplings]
        self.matrix = allocate(basis.comm, basis.owned, N * basis.size, indices)
        if plain:
            self.matrix.convert("aij")
        self.coarse = (
            CoarseLevel(discretization, coarse_degree, couplings) if coarse_degree else None
        )

    def clear(self) -> None:
        self.matrix.zeroEntries()
        if self.coarse:
            self.coarse.clear()

    def add(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, coarse: bool = True
    ) -> None:
        """Add (cell, member, i, a, member, j, b). Members numbered −1 are left out."""
        insert(self.matrix, self._global[rows], self._global[columns], values)
        if self.coarse and coarse:
            self.coarse.add(rows, columns, values)

    def add_scalar(self, matrix: bsr_array, factors: np.ndarray, *, jumps: bool = False) -> None:
        """Add a scalar operator, times each species' factor. `jumps` vanish on the coarse level."""
        rows, columns = block_rows(matrix)[:, None], matrix.indices[:, None]
        length = len(self._scalar_blocks)
        for start in range(0, len(rows), length):
            some = slice(start, min(start + length, len(rows)))
            values = self._scalar_blocks[: len(rows[some])]
            for i, factor in enumerate(factors):
                np.multiply(matrix.data[some], factor, out=values[:, i, :, i])
            self.add(rows[some], columns[some], values, coarse=not jumps)

    def finish(self) -> None:
        self.matrix.assemble()
        if self.coarse:
            self.coarse.finish()
