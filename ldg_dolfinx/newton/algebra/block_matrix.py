"""The condensed Jacobian: one dense block per pair of cells, filled in place."""

import numpy as np

from ...mesh.spaces.basis import Basis
from .coarse import CoarseLevel
from .sparsity import Inserter, allocate, numbering


class BlockMatrix:
    """`coarse_degree` adds a coarse level. `plain` stores it entry by entry."""

    def __init__(
        self,
        basis: Basis,
        species: int,
        couplings: list[tuple[np.ndarray, np.ndarray]],
        coarse_degree: int | None = None,
        *,
        plain: bool = False,
    ) -> None:
        self._global = numbering(basis)
        indices = [(self._global[rows], self._global[columns]) for rows, columns in couplings]
        self.matrix = allocate(basis.comm, basis.owned, species * basis.size, indices)
        if plain:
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
            self.coarse.insert.scale(rows, columns)

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        self._insert(self._global.take(rows), self._global.take(columns), values, pairs)
        if self.coarse and coarse and len(rows):
            self.coarse.add(rows, columns, values, pairs)

    def finish(self) -> None:
        self.matrix.assemble()
        if self.coarse:
            self.coarse.finish()
