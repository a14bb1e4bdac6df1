"""Calling C on packs of cells. packs.h describes the arrays."""

import numpy as np
from basix import CellType

from ...base.last_result import keeps_last_result
from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.native import Struct, lanes
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis, element
from ...mesh.spaces.neighbours import is_box
from ...mesh.spaces.packed import aligned_zeros
from ...mesh.spaces.patches import Patches

ENTRIES_PER_CHUNK = 2**16
"""Of the matrices that are made at once. So many fit the cache."""
WORTH_COMPILING = 10_000
"""Unknowns. Code for fixed sizes takes a second more to compile, and saves a third in each cell."""
_NO_TRACES = np.zeros(0)


class Packs:
    """`slots` gives each owned cell's entry in the Dirichlet arrays, such as `traces`, or −1.

    Only code that reads the gradient of the `patches` needs those traces.
    """

    def __init__(
        self,
        basis: Basis,
        species: int,
        patches: Patches,
        slots: np.ndarray,
        traces: np.ndarray = _NO_TRACES,
    ) -> None:
        self.basis, self._patches, self.count = basis, patches, len(patches.cells)
        N, d, size, points = species, basis.dimension, basis.size, basis.table.shape[1]
        self.field_shape = (self.count, N, d, size, lanes())

        axes, products, pairs = _by_axis(basis)
        self._axes = {"AXES": axes, "AXIS_PAIRS": len(products), "AXIS_POINTS": products.shape[1]}
        work = (6 + 3 * d) * (N * size) ** 2 + (7 + 4 * d) * N**2 * points
        work += axes * N**2 * max(products.shape) ** axes
        self.record = Struct(
            *(self.count, N, d, size, points, patches.patch.shape[1], patches.G.shape[1] // d),
            *(*self._axes.values(), basis.table, products, pairs),
            *(patches.cells, patches.patch, patches.members),
            np.where(patches.patch[:, 0] < 0, -1, slots[patches.cells]).astype(np.int32),
            *(traces, patches.starts, patches.G, patches.weights, aligned_zeros(work)),
        )

    def macros(self, group: int) -> dict[str, int]:
        """For C code that ties a `group` of species to each other."""
        _, N, d, size, _ = self.field_shape
        if self.basis.unknowns(N) < WORTH_COMPILING:
            return {"LANES": lanes()}
        sizes = {"SPECIES": N, "DIMENSION": d, "SIZE": size, "POINTS": self.basis.table.shape[1]}
        sizes |= {"GRADIENTS": self._patches.G.shape[1] // d, "GROUP": group} | self._axes
        return {"LANES": lanes(), "FIXED": 1} | {f"FIXED_{k}": n for k, n in sizes.items()}

    def of(self, values: np.ndarray) -> np.ndarray:
        """Values by owned cell, as (pack, …, lane)."""
        return np.ascontiguousarray(np.moveaxis(values[self._patches.cells], 1, -1))

    def bound(self, kernel: Kernel) -> Struct:
        return kernel.bound(self._patches, self._patches.weights.size)

    @keeps_last_result
    def chunks(self, pairs: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The packs, a few at a time, with their patches and room for matrices of so many `pairs`
        of species. All share that room."""
        patches, per_member, chunks = self._patches, pairs * self.basis.size**2, []
        store = np.empty(max(lanes() * patches.patch.shape[1] ** 2 * per_member, ENTRIES_PER_CHUNK))
        left = np.arange(self.count, dtype=np.int32)
        while len(left):
            members = int(patches.members[left[0]])
            entries = members**2 * per_member
            packs, left = np.split(left, [len(store) // (lanes() * entries)])
            patch = np.ascontiguousarray(patches.patch[packs, :members].mT.reshape(-1, members))
            chunks.append(
                (packs, patch, store[: len(patch) * entries].reshape(len(patch), entries))
            )
        return chunks


def _by_axis(basis: Basis) -> tuple[int, np.ndarray, np.ndarray]:
    """The `axes`, `products` and `pairs` of packs.h. On a box a mass matrix is then summed axis by
    axis, which takes a thirtieth of the operations for cubics in 3D."""
    axes, table = 1, basis.table
    if is_box(basis.cell):
        points = reference.quadrature(CellType.interval, basis.quadrature_degree)[0]
        line = element(CellType.interval, basis.degree).basix_element
        axes, table = basis.dimension, line.tabulate(0, points)[0, :, :, 0].T
    a, b = np.tril_indices(len(table))
    pair = np.empty((len(table),) * 2, int)
    pair[a, b] = pair[b, a] = np.arange(len(a))
    functions = np.indices((len(table),) * axes).reshape(axes, -1)
    pairs = np.ravel_multi_index([pair[k[:, None], k] for k in functions], (len(a),) * axes)
    return axes, np.ascontiguousarray(table[a] * table[b]), pairs.astype(np.int32)
