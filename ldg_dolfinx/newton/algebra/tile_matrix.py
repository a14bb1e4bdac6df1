"""The condensed Jacobian of species that only reactions and walls couple."""

import numpy as np
from petsc4py import PETSc

from ...mesh.spaces.basis import Basis
from ...physics.interfaces.blocks import own_pairs
from .sparsity import Inserter, allocate, global_cell_numbers


class TileMatrix:
    """A matrix with a block row for each cell and species. It is used as a `BlockMatrix` is.

    Cells are coupled only within each species. The `links`, as (pair, 2), couple different species
    only within each cell. All other entries are left out.
    """

    coarse = None

    def __init__(
        self,
        basis: Basis,
        species: int,
        couplings: list[tuple[np.ndarray, np.ndarray]],
        links: np.ndarray,
    ) -> None:
        cell_numbers = global_cell_numbers(basis)
        numbers = np.add.outer(np.arange(species), species * cell_numbers)
        # The global number of each block row, as (species, cell). It is −1 for no cell.
        self._numbers = np.where(cell_numbers < 0, -1, numbers).astype(PETSc.IntType)
        self._species = species
        self._size = basis.size
        self._pairs_between_cells = own_pairs(species)
        self._pairs_within_cells = np.concatenate([self._pairs_between_cells, links])

        cells = basis.cells[:, None]
        indices = [
            self._indices(rows, columns, self._pairs_between_cells) for rows, columns in couplings
        ]
        indices.append(self._indices(cells, cells, self._pairs_within_cells))
        self.matrix = allocate(basis.comm, basis.owned * species, basis.size, indices)
        self._insert = Inserter(self.matrix, species=1, kinds=species)

    def clear(self) -> None:
        self.matrix.zeroEntries()

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """From now on, multiply what is added by these factors, by species."""
        self._insert.scale(rows, columns)

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        """Add blocks, as `Blocks.add` describes. Of dense ones, only the known pairs count."""
        count, height = rows.shape
        width = columns.shape[1]
        N, size = self._species, self._size
        if pairs is None:
            is_within_cells = height == width == 1
            pairs = self._pairs_within_cells if is_within_cells else self._pairs_between_cells
            dense = values.reshape(count, height, N, size, width, N, size)
            # NumPy puts the axis of the pairs first, and it belongs after that of the patches.
            values = dense[:, :, pairs[:, 0], :, :, pairs[:, 1]].swapaxes(0, 1)
        rows, columns = self._indices(rows, columns, pairs)
        self._insert(rows, columns, values.reshape(len(rows), height * width * size**2), None)

    def finish(self) -> None:
        """Exchange what was added to other ranks' rows, so that the matrix can be used."""
        self.matrix.assemble()

    def _indices(
        self, rows: np.ndarray, columns: np.ndarray, pairs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The block rows and columns of these cells and pairs, each as (patch and pair, member)."""
        block_rows = self._numbers[pairs[:, :1], rows[:, None]]
        block_columns = self._numbers[pairs[:, 1:], columns[:, None]]
        return block_rows.reshape(-1, rows.shape[1]), block_columns.reshape(-1, columns.shape[1])
