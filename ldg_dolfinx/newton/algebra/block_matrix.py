"""The condensed Jacobian: one dense block per pair of cells, filled in place."""

import numpy as np

from ...mesh.spaces.basis import Basis
from .coarse import CoarseLevel
from .sparsity import Inserter, allocate, global_cell_numbers


class BlockMatrix:
    """A matrix whose blocks couple all species and basis functions of two cells.

    To fill it, call `clear`, `scale`, `add` for each term, and `finish`, on all ranks together.

    matrix: PETSc's matrix.
    coarse: the coarse level of multigrid, which is filled along with it, or None.
    """

    def __init__(
        self,
        basis: Basis,
        species: int,
        couplings: list[tuple[np.ndarray, np.ndarray]],
        coarse_degree: int | None = None,
        *,
        by_entries: bool = False,
    ) -> None:
        """Allocate it, with room for the `rows` and `columns` that `add` will get: the `couplings`.

        A `coarse_degree` adds a coarse level. `by_entries` has PETSc store it without blocks.
        """
        self._numbers = numbers = global_cell_numbers(basis)
        indices = [(numbers[rows], numbers[columns]) for rows, columns in couplings]
        self.matrix = allocate(basis.comm, basis.owned, species * basis.size, indices)
        if by_entries:
            self.matrix.convert("aij")
        self._insert = Inserter(self.matrix, species)
        self.coarse = (
            CoarseLevel(basis, species, coarse_degree, couplings) if coarse_degree else None
        )

    def clear(self) -> None:
        self.matrix.zeroEntries()
        if self.coarse:
            self.coarse.clear()

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """From now on, multiply what is added by these factors, by species."""
        self._insert.scale(rows, columns)
        if self.coarse:
            self.coarse.scale(rows, columns)

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        """Add blocks, as `Blocks.add` describes."""
        self._insert(self._numbers.take(rows), self._numbers.take(columns), values, pairs)
        if self.coarse and coarse and len(rows):
            self.coarse.add(rows, columns, values, pairs)

    def finish(self) -> None:
        """Exchange what was added to other ranks' rows, so that the matrix can be used."""
        self.matrix.assemble()
        if self.coarse:
            self.coarse.finish()
