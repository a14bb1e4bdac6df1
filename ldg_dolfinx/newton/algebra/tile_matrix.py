"""The condensed Jacobian of species that only reactions couple: a block per cell and species."""

import numpy as np
from petsc4py import PETSc

from ...mesh.spaces.basis import Basis
from ...physics.interfaces.blocks import own_pairs
from .sparsity import Inserter, allocate, numbering


class TileMatrix:
    """Cells are coupled within each species, and the `links` (pair, 2) between species act within
    each cell. It takes what a `BlockMatrix` does, and leaves out all other entries."""

    coarse = None

    def __init__(
        self,
        basis: Basis,
        species: int,
        couplings: list[tuple[np.ndarray, np.ndarray]],
        links: np.ndarray,
    ) -> None:
        cells = numbering(basis)
        numbers = np.add.outer(np.arange(species), species * cells)
        self._numbers = np.where(cells < 0, -1, numbers).astype(PETSc.IntType)
        self._own, self._shape = own_pairs(species), (basis.owned, species, basis.size)
        self._in_cells = np.concatenate([self._own, links])
        indices = [self._indices(rows, columns, self._own) for rows, columns in couplings]
        indices.append(self._indices(basis.cells[:, None], basis.cells[:, None], self._in_cells))
        self.matrix = allocate(basis.comm, basis.owned * species, basis.size, indices)
        self._insert = Inserter(self.matrix, 1, species)

    def clear(self) -> None:
        self.matrix.zeroEntries()

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self._insert.scale(rows, columns)

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        (count, height), width, (_, N, size) = rows.shape, columns.shape[1], self._shape
        if pairs is None:
            pairs = self._in_cells if height == width == 1 else self._own
            dense = values.reshape(count, height, N, size, width, N, size)
            values = dense[:, :, pairs[:, 0], :, :, pairs[:, 1]].swapaxes(0, 1)
        rows, columns = self._indices(rows, columns, pairs)
        self._insert(rows, columns, values.reshape(len(rows), height * width * size**2), None)

    def finish(self) -> None:
        self.matrix.assemble()

    def _indices(
        self, rows: np.ndarray, columns: np.ndarray, pairs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the blocks, as (cell and pair, member)."""
        first, second = (
            self._numbers[species[:, None], cells[:, None]].reshape(-1, cells.shape[1])
            for cells, species in zip((rows, columns), pairs.T, strict=True)
        )
        return first, second
