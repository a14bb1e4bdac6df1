"""The cells and their gradients as the schemes' C code reads them. packs.h describes the arrays.

That code works on a *pack* of four or eight cells at once, with one cell in each *lane* of the
processor's vectors. A cell's *patch* is the cell itself and the neighbours that its gradient reads.
"""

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
"""The number of entries in the matrices that are made at once. So many fit the cache."""
WORTH_COMPILING = 10_000
"""From so many unknowns on, the C code is compiled for the problem's own sizes. That takes a second
more, and saves a third of the time in each cell."""
_NO_TRACES = np.zeros(0)


class Packs:
    """The owned cells in packs, for so many species.

    count: the number of packs.
    record: the struct `Cells` of packs.h.
    field_shape: that of a gradient or a flux, (pack, species, direction, basis function, lane).
    """

    def __init__(
        self,
        basis: Basis,
        species: int,
        patches: Patches,
        slots: np.ndarray,
        traces: np.ndarray = _NO_TRACES,
    ) -> None:
        """`slots` gives each owned cell's entry in the Dirichlet arrays, such as `traces`, or −1.

        Only code that reads the gradient of the `patches` needs those traces.
        """
        N, d, size, points = species, basis.dimension, basis.size, basis.table.shape[1]
        self.basis = basis
        self._patches = patches
        self.count = len(patches.cells)
        self.field_shape = (self.count, N, d, size, lanes())

        axes, products, pairs = _products_by_axis(basis)
        axis_pairs, axis_points = products.shape
        gradients = patches.G.shape[1] // d
        self._species = N
        self._fixed_sizes = {
            "FIXED_SPECIES": N,
            "FIXED_DIMENSION": d,
            "FIXED_SIZE": size,
            "FIXED_POINTS": points,
            "FIXED_GRADIENTS": gradients,
            "FIXED_AXES": axes,
            "FIXED_AXIS_PAIRS": axis_pairs,
            "FIXED_AXIS_POINTS": axis_points,
        }

        # The work space must hold all that any routine of the schemes takes from it.
        for_matrices = (6 + 3 * d) * (N * size) ** 2
        for_points = (7 + 4 * d) * N**2 * points
        for_sums_by_axis = axes * N**2 * max(axis_pairs, axis_points) ** axes
        work = aligned_zeros(for_matrices + for_points + for_sums_by_axis)

        is_spare_lane = patches.patch[:, 0] < 0
        packed_slots = np.where(is_spare_lane, -1, slots[patches.cells]).astype(np.int32)
        most_members = patches.patch.shape[1]
        self.record = Struct(
            self.count,
            N,
            d,
            size,
            points,
            most_members,
            gradients,
            axes,
            axis_pairs,
            axis_points,
            basis.table,
            products,
            pairs,
            patches.cells,
            patches.patch,
            patches.members,
            packed_slots,
            traces,
            patches.starts,
            patches.G,
            patches.weights,
            work,
        )

    def macros(self, group: int) -> dict[str, int]:
        """Return the macros of packs.h, for code that ties a `group` of species together."""
        if self.basis.unknowns(self._species) < WORTH_COMPILING:
            return {"LANES": lanes()}
        return {"LANES": lanes(), "FIXED": 1, "FIXED_GROUP": group, **self._fixed_sizes}

    def of(self, values: np.ndarray) -> np.ndarray:
        """Rearrange values (owned cell, …) as (pack, …, lane)."""
        return np.ascontiguousarray(np.moveaxis(values[self._patches.cells], 1, -1))

    def bound(self, kernel: Kernel) -> Struct:
        """Return the struct `Kernel` of packs.h, for a kernel at the quadrature's points."""
        return kernel.bound(self._patches, self._patches.weights.size)

    @keeps_last_result
    def chunks(self, pairs: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Divide the packs into chunks whose Jacobians, for so many `pairs` of species, are small.

        Each chunk has the numbers of its packs, their patches as (cell, member), and room for
        their matrices as (cell, entry). All chunks share that room.
        """
        patches = self._patches
        per_pair_of_members = pairs * self.basis.size**2
        largest_matrix = patches.patch.shape[1] ** 2 * per_pair_of_members
        room = np.empty(max(lanes() * largest_matrix, ENTRIES_PER_CHUNK))
        chunks = []
        remaining = np.arange(self.count, dtype=np.int32)
        while len(remaining):
            members = int(patches.members[remaining[0]])  # The largest patches come first.
            entries = members**2 * per_pair_of_members
            packs, remaining = np.split(remaining, [len(room) // (lanes() * entries)])
            patch = np.ascontiguousarray(patches.patch[packs, :members].mT.reshape(-1, members))
            matrices = room[: len(patch) * entries].reshape(len(patch), entries)
            chunks.append((packs, patch, matrices))
        return chunks


def tables_by_axis(basis: Basis, derivatives: int) -> tuple[int, np.ndarray]:
    """Return the number of axes of which the basis and the quadrature are products, and a factor.

    A box has one axis for each dimension, and a simplex counts as a single axis. The factor has the
    functions of one axis at its points, and then their derivatives up to the given order, as
    (derivative, function, point).
    """
    axes, cell = 1, basis.cell
    if is_box(basis.cell):
        axes, cell = basis.dimension, CellType.interval
    points, _ = reference.quadrature(cell, basis.quadrature_degree)
    functions = element(cell, basis.degree).basix_element
    return axes, np.ascontiguousarray(functions.tabulate(derivatives, points)[..., 0].mT)


def _products_by_axis(basis: Basis) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the `axes`, `products` and `pairs` of the struct `Cells`.

    With these, a mass matrix on a box is summed axis by axis, which takes a thirtieth of the
    operations for cubics in 3D.
    """
    axes, (table,) = tables_by_axis(basis, derivatives=0)
    count = len(table)

    # On one axis, number the unordered pairs of functions.
    a, b = np.tril_indices(count)
    pair_on_axis = np.empty((count, count), int)
    pair_on_axis[a, b] = pair_on_axis[b, a] = np.arange(len(a))
    products = np.ascontiguousarray(table[a] * table[b])

    # Each basis function has one factor on each axis, so two of them have one pair on each.
    factors = np.indices((count,) * axes).reshape(axes, -1)
    pairs_by_axis = [pair_on_axis[factor[:, None], factor] for factor in factors]
    pairs = np.ravel_multi_index(pairs_by_axis, (len(a),) * axes)
    return axes, products, pairs.astype(np.int32)
