"""Cells with the neighbours that their discrete gradient reads, in packs for vector arithmetic.

The LDG gradient in the direction k has the coefficients G_k·W. A cell's *patch* consists of the
cells that have a block in its row of some G_k. They are the patch's *members*.
"""

import numpy as np
from scipy.sparse import bsr_array

from ...formulas.compiling.native import lanes
from .basis import Basis
from .packed import PackedPoints, aligned_zeros, in_packs

_ROUND_OFF = 1e-13
"""An entry of G is a zero of the exact matrix if it is below this share of its block's largest."""


class Patches(PackedPoints):
    """The owned cells in packs, with their patches and their blocks of G.

    The cells are sorted by the size of their patches, the largest first. `gradients` has the
    matrices G_k. If the species differ in G, it has those of each species in turn. If it is empty,
    each cell is alone in its patch, and the cells keep their order.

    cells: as (pack, lane). Spare lanes repeat a cell.
    patch: as (pack, member, lane). The cell itself is first, and −1 stands for no member.
    members: by pack, the size of its largest patch.
    starts: by pack, the row of G that has its first member. The last entry is the number of rows.
    G: the blocks, as (member of any pack, matrix in `gradients`, a, b, lane). a and b number the
        basis functions of the cell and of the member.
    weights: those of the quadrature, as (pack, point and lane).
    """

    def __init__(self, basis: Basis, gradients: list[bsr_array]) -> None:
        self._dimension = basis.dimension
        modulus = max(basis.local, 1)
        keys = [_block_keys(G, modulus) for G in gradients]
        diagonal_keys = basis.cells.astype(np.int64) * modulus
        # The pattern has a key for each member of each patch, and lists them cell by cell.
        pattern = np.unique(np.concatenate([diagonal_keys, *keys]))
        rows, offsets = np.divmod(pattern, modulus)
        first_of_cell = np.searchsorted(pattern, diagonal_keys)
        patch_sizes = np.diff(first_of_cell, append=len(pattern))

        order = np.argsort(-patch_sizes, kind="stable").astype(np.int32)
        self.cells = in_packs(order)
        self._pack, self._lane = np.divmod(np.argsort(order), lanes())  # by owned cell
        self.members = patch_sizes[self.cells[:, 0]].astype(np.int32)
        self.starts = np.append(0, self.members.cumsum())

        # These three say where each entry of the pattern goes.
        pack = self._pack[rows]
        lane = self._lane[rows]
        member = np.arange(len(rows)) - first_of_cell[rows]
        shape = len(self.cells), patch_sizes.max(initial=1), lanes()
        self.patch = np.full(shape, -1, dtype=np.int32)
        self.patch[pack, member, lane] = (rows + offsets) % modulus
        self.G = aligned_zeros(self.starts[-1], len(gradients), basis.size, basis.size)
        for k, G in enumerate(gradients):
            entries = np.searchsorted(pattern, keys[k])
            self.G[self.starts[pack[entries]] + member[entries], k, :, :, lane[entries]] = G.data
        largest = np.abs(self.G).max(axis=(1, 2, 3), keepdims=True, initial=0)
        self.G[np.abs(self.G) < _ROUND_OFF * largest] = 0

        super().__init__(basis.points(self.cells.ravel()))
        self.weights = self._for_kernels(basis.weights[self.cells.ravel()])

    def by_cell(self, packed: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Unpack values (pack, …, lane) as (cell, …), for these owned cells or for all."""
        return packed[self._pack[cells], ..., self._lane[cells]]

    def by_row(self) -> np.ndarray:
        """Return the patches as (pack and lane, member), in the order of `cells`."""
        return self.patch.mT.reshape(-1, self.patch.shape[1])

    def by_direction(self) -> list[np.ndarray]:
        """Return for each G_k the members that it reads, as (owned cell, member), and else −1.

        The cell itself is always among them. Gᵀ·G couples no others, so on a box a neighbour along
        one axis has no block with a neighbour along another.
        """
        patch = self.by_cell(self.patch)
        members = np.where(patch >= 0, np.arange(patch.shape[1]), 0)
        rows = self.starts[self._pack, None] + members
        is_nonzero = self.G.any(axis=(2, 3))
        patches = []
        for k in range(self._dimension):
            for_any_species = is_nonzero[:, k :: self._dimension].any(axis=1)
            is_read = for_any_species[rows, self._lane[:, None]] | (members == 0)
            patches.append(np.where(is_read, patch, -1))
        return patches

    def dense(self, species: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the patches as (owned cell, member), and one species' G on them.

        That is (owned cell, member, direction and a, b), and 0 where there is no member.
        """
        dimension = self._dimension
        size = self.G.shape[2]
        patch = self.by_cell(self.patch)
        exists = patch >= 0
        rows = np.where(exists, self.starts[self._pack, None] + np.arange(patch.shape[1]), 0)
        first = species * dimension % self.G.shape[1]  # 0 if the species share their G
        G = self.G[rows, first : first + dimension, ..., self._lane[:, None]]
        return patch.copy(), G.reshape(*patch.shape, dimension * size, size) * exists[
            ..., None, None
        ]

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        """Multiply coefficients (owned or ghost cell, species, b) by G.

        The result is (owned cell, species, direction, a).
        """
        _, species, size = coefficients.shape
        dimension = self._dimension
        product = np.zeros((len(self.cells), species, dimension, size, lanes()))
        for member in range(self.members.max(initial=0)):
            packs = np.flatnonzero(self.members > member)
            values = np.moveaxis(coefficients[self.patch[packs, member]], 1, -1)
            blocks = self.G[self.starts[packs] + member]
            blocks = blocks.reshape(len(packs), -1, dimension, size, size, lanes())
            product[packs] += (blocks * values[:, :, None, None]).sum(axis=-2)
        return self.by_cell(product)


def block_rows(matrix: bsr_array) -> np.ndarray:
    """Return the row of each stored block."""
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))


def _block_keys(matrix: bsr_array, modulus: int) -> np.ndarray:
    """Return a key for each stored block. It sorts them by row, with the diagonal block first.

    `modulus` is at least the number of columns of blocks.
    """
    rows = block_rows(matrix).astype(np.int64)
    return rows * modulus + (matrix.indices - rows) % modulus
