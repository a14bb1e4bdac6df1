"""A uniform grid of B-splines over the mesh's bounding box, and the integrals that link the two."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np

from ...base.errors import InputError
from ...base.parallel import any_rank, largest, total
from ...formulas.compiling.native import Library, load
from ...mesh.domain import Domain
from ...mesh.spaces.basis import Basis, in_batches
from ...mesh.spaces.faces import Faces
from ...mesh.spaces.points import Points
from ..assembly.packs import WORTH_COMPILING
from . import splines

_LONGEST_SPAN = {1: 128, 2: 32, 3: 8}
"""By dimension, the most intervals across one cell. Its integrals cost that to the power 2d."""
_POINTS_PER_SPAN = 2
"""A cell's Gauss rule has at least so many points along an axis for each interval that it spans."""
_POINT_BUDGET = 1e5
_MOST_POINTS = {1: 64, 2: 48, 3: 20}
"""If few cells differ, they share this budget of points, up to so many along an axis. The splines
have kinks in their higher derivatives, so more points always help."""
_SAME_PLACE = 1e-9
"""Two places count as the same if they differ by less than this share of an interval."""
_ON_SEAM = 1e-6
"""The two sides of a face lie apart if they differ by more than this share of the domain."""


class _Group(NamedTuple):
    """Some cells that equally many splines reach. grid.c describes the arrays."""

    cells: np.ndarray
    blocks: np.ndarray
    kinds: np.ndarray
    nodes: np.ndarray


class Grid:
    """B-splines as accurate as the mesh's polynomials, with `per_cell` intervals across a cell.

    All ranks make it and call its methods together. Each has the whole grid. Arrays are by axis.

    lengths, wraps: the sides of the bounding box, and whether each axis is periodic.
    order, spacing: those of the splines.
    shape: their number.
    """

    def __init__(self, domain: Domain, basis: Basis, wraps: np.ndarray, per_cell: int) -> None:
        self._basis = basis
        self._lower = domain.bounds[0]
        self.lengths = np.ptp(domain.bounds, axis=0)
        self.wraps = wraps
        self.order = 2 * math.ceil(basis.degree / 2) + 2

        geometry = basis.mesh.geometry
        self._corners = nodes = geometry.x[geometry.dofmaps[0][: basis.owned], : basis.dimension]
        intervals = self._count_intervals(np.ptp(nodes, axis=1), per_cell)
        self.spacing = self.lengths / intervals
        # A curved cell may bulge beyond the box of the nodes, so each end has a spare spline.
        self.shape = tuple(np.where(self.wraps, intervals, intervals + self.order + 1).tolist())

    def spread(self, coefficients: np.ndarray) -> np.ndarray:
        """Integrate polynomials (owned cell, basis function) against the splines, on all ranks."""
        grid = np.zeros(self.shape)
        coefficients = np.ascontiguousarray(coefficients)
        for group in self._groups:
            _library(group).spread(
                len(group.cells), *group.blocks.shape[1:], *group, coefficients, grid
            )
        return total(self._basis.comm, grid)

    def moments(self, grid: np.ndarray) -> np.ndarray:
        """Return the moments of the spline with these coefficients, as (owned cell, function)."""
        moments = np.empty((self._basis.owned, self._basis.size))
        grid = np.ascontiguousarray(grid)
        for group in self._groups:
            _library(group).gather(len(group.cells), *group.blocks.shape[1:], *group, grid, moments)
        return moments

    @cached_property
    def _groups(self) -> list[_Group]:
        return list(self._make_groups((self._corners - self._lower) / self.spacing))

    def _count_intervals(self, extents: np.ndarray, per_cell: int) -> np.ndarray:
        """Choose the intervals along each axis, from the cells' extents as (owned cell, axis).

        On a uniform box, each cell gets a whole number of them.
        """
        basis, d = self._basis, self._basis.dimension
        typical = (total(basis.comm, (extents**d).sum(axis=0)) / basis.cell_map.size_global) ** (
            1 / d
        )
        widest = largest(basis.comm, extents.max(axis=0, initial=0))
        spacing = np.maximum(typical / per_cell, widest / max(_LONGEST_SPAN[d], basis.degree))
        return np.rint(self.lengths / spacing).astype(int)

    def _make_groups(self, nodes: np.ndarray) -> Iterator[_Group]:
        """Integrate, for the cells' geometric nodes as (owned cell, node, axis) in grid units.

        Cells that lie alike in the grid are of one *kind*, and share their integrals. A uniform box
        has only a few kinds.
        """
        basis = self._basis
        is_curved = basis.mesh.geometry.cmaps[0].degree > 1
        bulge = np.ptp(nodes, axis=1) / 8 * is_curved
        first = np.floor(nodes.min(axis=1) - bulge + _SAME_PLACE).astype(int)
        spans = np.ceil(nodes.max(axis=1) + bulge - _SAME_PLACE).astype(int) - first
        spans = np.maximum(spans, 1)
        places = np.rint((nodes - first[:, None]) / _SAME_PLACE)
        places = places.reshape(len(nodes), math.prod(nodes.shape[1:]))
        for span in np.unique(spans, axis=0):
            cells = basis.cells[(spans == span).all(axis=1)]
            _, examples, kinds = np.unique(
                places[cells], axis=0, return_index=True, return_inverse=True
            )
            examples = cells[examples]
            blocks = self._blocks(examples, first[examples], span)
            yield _Group(cells, blocks, kinds.astype(np.int32), self._nodes(first[cells], span))

    def _blocks(self, cells: np.ndarray, first: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Return ∫φB as (cell, basis function, spline), for cells from their `first` intervals."""
        basis, d = self._basis, self._basis.dimension
        affordable = min(int((_POINT_BUDGET / len(cells)) ** (1 / d)), _MOST_POINTS[d])
        count = max(_POINTS_PER_SPAN * int(span.max()) + basis.degree + 1, affordable)
        rule = basix.make_quadrature(basis.cell, 2 * count - 1, basix.QuadratureType.gauss_jacobi)
        reference, weights = map(np.asarray, rule)
        table = basis.tabulate(reference)
        blocks = []
        for batch in in_batches(len(cells), len(weights) * d):
            points = Points(basis.mesh, cells[batch], reference, weights)
            positions = (points.x - self._lower[:, None]) / self.spacing[:, None]
            positions -= first[batch, :, None]
            # These are (cell, the function and the axes so far, point), and then the last axis.
            products = table * points.weights[:, None]
            *leading, last = (self._dense(positions[:, k], span[k]) for k in range(d))
            for along_axis in leading:
                products = products[:, :, None] * along_axis[:, None]
                products = products.reshape(len(products), -1, len(weights))
            blocks.append((products @ last.mT).reshape(len(products), basis.size, -1))
        return np.concatenate(blocks)

    def _dense(self, positions: np.ndarray, span: int) -> np.ndarray:
        """Evaluate the splines that reach `span` intervals, as (cell, spline, point)."""
        intervals, values = splines.values(positions.clip(0, span - _SAME_PLACE), self.order)
        dense = np.zeros((len(positions), span + self.order - 1, positions.shape[1]))
        reached = intervals[:, None] + np.arange(self.order)[:, None]
        np.put_along_axis(dense, reached, values.swapaxes(0, 1), axis=1)
        return dense

    def _nodes(self, first: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Number the splines that reach some cells in the flattened grid, as (cell, spline)."""
        nodes = np.zeros((len(first), 1), int)
        for axis, count in enumerate(self.shape):
            along = first[:, axis, None] + 1 + np.arange(span[axis] + self.order - 1)
            along = along % count if self.wraps[axis] else along.clip(0, count - 1)
            nodes = (count * nodes[:, :, None] + along[:, None]).reshape(len(first), -1)
        return nodes.astype(np.int32)


def _library(group: _Group) -> Library:
    """Return the routines of grid.c. They are compiled for the sizes of a large group."""
    _, size, width = group.blocks.shape
    if len(group.cells) * size < WORTH_COMPILING:
        return load(__file__, "grid.c", SIZE="size", WIDTH="width")
    return load(__file__, "grid.c", SIZE=size, WIDTH=width)


def periodic_axes(domain: Domain, faces: Faces) -> np.ndarray:
    """Say of each axis whether the mesh is periodic along it. All ranks call it together."""
    if not domain.periodic:
        return np.zeros(domain.dimension, bool)
    lengths = np.ptp(domain.bounds, axis=0)
    first, second = (faces.points(side).x.mean(axis=2) for side in (0, 1))
    shifts = np.abs(first - second) / lengths
    is_shifted = shifts > _ON_SEAM
    is_skew = (is_shifted & (np.abs(shifts - 1) > _ON_SEAM)).any()
    if any_rank(domain.comm, is_skew):
        raise InputError("With a convolution, each period must be a side of the bounding box.")
    return largest(domain.comm, is_shifted.any(axis=0)) > 0
