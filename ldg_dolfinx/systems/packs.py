"""Calling C on packs of cells. packs.h describes the arrays."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..discrete.basis import Basis
from ..discrete.patches import Patches, aligned_zeros
from ..jit.kernel import Kernel
from ..jit.native import Record, address, lanes

ENTRIES_PER_CHUNK = 2**16
"""Of the matrices that are made at once. So many fit the cache."""


class Packs:
    """`slots` gives each owned cell's entry in the Dirichlet arrays, or −1."""

    def __init__(self, basis: Basis, species: int, patches: Patches, slots: np.ndarray) -> None:
        self.basis, self._patches, self.count = basis, patches, len(patches.cells)
        N, d, size, points = species, basis.dimension, basis.size, basis.table.shape[1]
        self._block = N * size
        self.field_shape = (self.count, N, d, size, lanes())

        a, b = np.tril_indices(size)
        work = (6 + 3 * d) * (N * size) ** 2 + (7 + 4 * d) * N**2 * points
        self.record = Record(
            *(N, d, size, points, patches.patch.shape[1], patches.G.shape[1] // d),
            *(basis.table, basis.table[a] * basis.table[b]),
            *(patches.cells, patches.patch, patches.members),
            np.where(patches.patch[:, 0] < 0, -1, slots[patches.cells]).astype(np.int32),
            *(patches.starts, patches.G, patches.weights, aligned_zeros(work)),
        )
        largest = lanes() * (patches.patch.shape[1] * self._block) ** 2
        self._store = np.empty(max(largest, ENTRIES_PER_CHUNK))
        self._bound: dict[Kernel, Record] = {}

    def of(self, values: np.ndarray) -> np.ndarray:
        """Values by owned cell, as (pack, …, lane)."""
        return np.ascontiguousarray(np.moveaxis(values[self._patches.cells], 1, -1))

    def bound(self, kernel: Kernel) -> Record:
        """The kernel with its present constants, and its inputs that vary in space."""
        if kernel not in self._bound:
            fields = kernel.fields_at(self._patches)
            addresses = np.array([address(field) for field in fields], dtype=np.intp)
            sizes = np.array([math.prod(field.shape[1:-1]) for field in fields], dtype=np.int64)
            self._bound[kernel] = Record(
                kernel.address, kernel.uniform, len(fields), addresses, sizes
            )
        kernel.read_constants()
        return self._bound[kernel]

    def matrices(
        self, fill: Callable[[int, int, int, np.ndarray], object], pairs: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Patches and their matrices from `fill(first, end, members, out)`. Each is overwritten.

        Each holds so many `pairs` of species.
        """
        store, first = self._store, 0
        while first < self.count:
            members = int(self._patches.members[first])
            entries = members**2 * pairs * self.basis.size**2
            packs = self._patches.patch[first : first + len(store) // (lanes() * entries), :members]
            fill(first, first + len(packs), members, store)
            patch = packs.mT.reshape(-1, members)
            yield patch, store[: len(patch) * entries].reshape(len(patch), entries)
            first += len(packs)
