"""Cells with the neighbours that their discrete gradient reads, in chunks that fit the cache."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import bsr_array, csr_array

from .basis import Basis
from .operators import block_rows
from .points import Points

_ENTRIES_PER_CHUNK = 2**17


@dataclass(frozen=True)
class Chunk:
    """Owned cells whose patches have the same size.

    patch: (cells, members) indices, the cell itself first.
    G: (cells, directions × basis, members × basis), the cells' rows of all G_k.
    """

    patch: np.ndarray
    G: np.ndarray
    points: Points
    weights: np.ndarray

    @property
    def cells(self) -> np.ndarray:
        return self.points.cells

    def gradient(self, W: np.ndarray) -> np.ndarray:
        """G W, as (cells, species, directions × basis)."""
        members = W[self.patch].transpose(0, 2, 1, 3)
        return members.reshape(*members.shape[:2], -1) @ self.G.mT

    def divergence(self, Q: np.ndarray) -> np.ndarray:
        """Gᵀ Q, as one row of (species × basis) per member of each patch."""
        (cells, members), species = self.patch.shape, Q.shape[1]
        rows = (Q.reshape(cells, species, -1) @ self.G).reshape(cells, species, members, -1)
        return rows.transpose(0, 2, 1, 3).reshape(cells * members, -1)


class Patches:
    def __init__(self, basis: Basis, gradients: list[bsr_array], species: int) -> None:
        self._basis = basis
        # Sorting by this key lists each cell's blocks together, its own first.
        keys = [_keys(G, basis.local) for G in gradients]
        own = basis.cells.astype(np.int64) * basis.local
        pattern = np.unique(np.concatenate([own, *keys]))
        blocks = np.zeros((len(pattern), len(gradients), basis.size, basis.size))
        for k, G in enumerate(gradients):
            blocks[np.searchsorted(pattern, keys[k]), k] = G.data
        members = (sum(np.divmod(pattern, max(basis.local, 1))) % max(basis.local, 1)).astype(
            np.int32
        )
        starts = np.searchsorted(pattern, own)
        sizes = np.diff(starts, append=len(pattern))

        length = 8 * max(1, _ENTRIES_PER_CHUNK // (8 * (species * basis.size) ** 2))
        self.chunks = []
        for size in np.unique(sizes):
            alike = basis.cells[sizes == size]
            for cells in np.split(alike, range(length, len(alike), length)):
                entries = starts[cells, None] + np.arange(size)
                G = blocks[entries].transpose(0, 2, 3, 1, 4)
                G = G.reshape(len(cells), -1, size * basis.size)
                points = basis.points(cells)
                self.chunks.append(Chunk(members[entries], G, points, basis.weights[cells]))

        targets = np.concatenate([members[:0], *(chunk.patch.ravel() for chunk in self.chunks)])
        self._scatter = csr_array(
            (np.ones(len(targets)), (targets, np.arange(len(targets)))),
            shape=(basis.local, len(targets)),
        )
        self._species = species

    def scatter(self, rows: list[np.ndarray]) -> np.ndarray:
        """Add up the chunks' `divergence` by cell."""
        shape = (self._species, self._basis.size)
        stacked = np.concatenate([np.empty((0, shape[0] * shape[1])), *rows])
        return (self._scatter @ stacked).reshape(self._basis.local, *shape)


def _keys(matrix: bsr_array, cells: int) -> np.ndarray:
    rows = block_rows(matrix).astype(np.int64)
    return rows * cells + (matrix.indices - rows) % max(cells, 1)
