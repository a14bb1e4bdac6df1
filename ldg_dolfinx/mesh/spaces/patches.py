"""Cells with the neighbours that their discrete gradient reads, in packs for vector arithmetic."""

import numpy as np
from scipy.sparse import bsr_array

from ...formulas.compiling.native import lanes
from .basis import Basis
from .packed import PackedPoints, aligned_zeros, in_packs

_ROUND_OFF = 1e-13
"""Of a block of G. Smaller entries are zeros of the exact one."""


class Patches(PackedPoints):
    """The owned cells, sorted by the size of their patches.

    Without `gradients`, each cell is alone in its patch, and the cells keep their order.

    cells: (pack, lane). Spare lanes repeat a cell.
    patch: (pack, member, lane), the cell itself first, and −1 where there is none.
    members: the size of each pack's largest patch.
    G: (member of any pack, direction, a, b, lane), the blocks of G_k, a pack's from `starts` on.
        If the species differ in G, the directions of each follow in turn.
    """

    def __init__(self, basis: Basis, gradients: list[bsr_array]) -> None:
        self._dimension, modulus = basis.dimension, max(basis.local, 1)
        # Sorting by this key lists each cell's blocks together, its own first.
        keys = [_keys(G, modulus) for G in gradients]
        own = basis.cells.astype(np.int64) * modulus
        pattern = np.unique(np.concatenate([own, *keys]))
        rows, offsets = np.divmod(pattern, modulus)
        first = np.searchsorted(pattern, own)
        sizes = np.diff(first, append=len(pattern))

        order = np.argsort(-sizes, kind="stable").astype(np.int32)
        self.cells = in_packs(order)
        self._pack, self._lane = np.divmod(np.argsort(order), lanes())
        self.members = sizes[self.cells[:, 0]].astype(np.int32)
        self.starts = np.append(0, self.members.cumsum())

        pack, lane, member = self._pack[rows], self._lane[rows], np.arange(len(rows)) - first[rows]
        self.patch = np.full((len(self.cells), sizes.max(initial=1), lanes()), -1, dtype=np.int32)
        self.patch[pack, member, lane] = (rows + offsets) % modulus
        self.G = aligned_zeros(self.starts[-1], len(gradients), basis.size, basis.size)
        for k, G in enumerate(gradients):
            at = np.searchsorted(pattern, keys[k])
            self.G[self.starts[pack[at]] + member[at], k, :, :, lane[at]] = G.data
        largest = np.abs(self.G).max(axis=(1, 2, 3), keepdims=True, initial=0)
        self.G[np.abs(self.G) < _ROUND_OFF * largest] = 0

        super().__init__(basis.points(self.cells.ravel()))
        self.weights = self._for_kernels(basis.weights[self.cells.ravel()])

    def by_cell(self, packed: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return packed[self._pack[cells], ..., self._lane[cells]]

    def by_row(self) -> np.ndarray:
        """The patches as (cell, member)."""
        return self.patch.mT.reshape(-1, self.patch.shape[1])

    def by_direction(self) -> list[np.ndarray]:
        """For each G_k, the members that it reads, as (cell, member). Gᵀ·G couples no others, so
        on a box a neighbour along one axis has no block with a neighbour along another."""
        patch, d, read = self.by_cell(self.patch), self._dimension, self.G.any(axis=(2, 3))
        members = np.arange(patch.shape[1]) * (patch >= 0)
        blocks = self.starts[self._pack, None] + members, self._lane[:, None]
        return [
            np.where(read[:, k::d].any(axis=1)[blocks] | (members == 0), patch, -1)
            for k in range(d)
        ]

    def dense(self, species: int) -> tuple[np.ndarray, np.ndarray]:
        """The patches as (cell, member), and a species' G as (cell, member, direction and a, b)."""
        patch, d, size = self.by_cell(self.patch), self._dimension, self.G.shape[2]
        members = np.where(patch >= 0, self.starts[self._pack, None] + np.arange(patch.shape[1]), 0)
        first = species * d % self.G.shape[1]
        G = self.G[members, first : first + d, ..., self._lane[:, None]]
        return patch.copy(), G.reshape(*patch.shape, d * size, size) * (patch >= 0)[..., None, None]

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        """G times these coefficients with ghosts, as (owned cell, species, direction, a)."""
        (_, species, size), dimension = coefficients.shape, self._dimension
        product = np.zeros((len(self.cells), species, dimension, size, lanes()))
        for member in range(self.members.max(initial=0)):
            packs = np.flatnonzero(self.members > member)
            values = np.moveaxis(coefficients[self.patch[packs, member]], 1, -1)
            G = self.G[self.starts[packs] + member].reshape(
                len(packs), -1, dimension, size, size, lanes()
            )
            product[packs] += (G * values[:, :, None, None]).sum(axis=-2)
        return self.by_cell(product)


def _keys(matrix: bsr_array, modulus: int) -> np.ndarray:
    rows = block_rows(matrix).astype(np.int64)
    return rows * modulus + (matrix.indices - rows) % modulus


def block_rows(matrix: bsr_array) -> np.ndarray:
    """The row of each stored block."""
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))
