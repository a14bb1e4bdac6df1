"""Where a surface comes to a wall, a plane or an earlier surface between two vertices.

The signs at the vertices show neither a touch nor a shallow crossing. Yet these decide whether two
parts of a shape are joined.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import basix
import numpy as np

from ..layout import NONE, Layout, entities
from ..splitting import Edges, elevated, split
from .curving import Nodes, landed, projected
from .cutting import ON, signs_at_vertices, snapped
from .function import Function

_TOUCH = ON / 10
"""Of a function's change across a cell. A vertex that is put there counts as on the surface."""
_NEAR = 0.3
"""Of a function's change across a cell. A resolved surface strays less from its chords."""
_ZOOMS = 20
"""Each halves the window. A minimum's value is then known to the square of 2⁻²⁰."""


def with_touches(layout: Layout, surfaces: Sequence[Function], mark: int) -> Layout:
    """With a vertex wherever the surface of this `mark` touches an edge of a wall, of a plane or of
    an earlier surface."""
    edges, shares = _touches(layout, surfaces, mark)
    if not shares.any():
        return layout
    layout, _ = snapped(layout, edges, shares, signs_at_vertices(layout, edges, surfaces[mark]))
    layout = projected(layout, surfaces)
    edges, shares = _touches(layout, surfaces, mark)
    return projected(split(layout, edges, edges.shared(shares)), surfaces)


def unseen_crossings(layout: Layout, surfaces: Sequence[Function], mark: int) -> np.ndarray:
    """The places where it dips through a facet of those, with no change of sign close by."""
    part, changes = _near(layout, surfaces[mark])
    cells, facets = np.nonzero((part.walls != NONE) | (part.marks != NONE))
    vertices = part.cells[cells[:, None], entities(part.kind, -2)[facets]]
    values, carriers = _values(layout, surfaces[mark])[vertices], part.marks[cells, facets]
    signs = np.sign(values) * (np.abs(values) > ON * changes[cells, None])
    seen = np.abs(signs.sum(axis=1)) < layout.dimension
    keys = vertices + len(layout.classes) * carriers[:, None]
    open_ = ~np.isin(keys, keys[seen]).any(axis=1)

    cells, marks = cells[open_], np.maximum(carriers[open_, None], NONE)
    held = np.zeros((len(cells), layout.dimension, layout.dimension))
    scales = signs[open_, 0] / changes[cells]
    gap = _Gaps(surfaces[mark], surfaces, marks, held, scales, part.diameters[cells])
    corners = layout.x[vertices[open_]]
    weights, gaps = _lowest(corners, gap)
    return np.vecmat(weights, corners)[gaps < -_TOUCH]


def _touches(layout: Layout, surfaces: Sequence[Function], mark: int) -> tuple[Edges, np.ndarray]:
    """By edge, the share of the way at which the surface touches it, or 0."""
    edges = Edges(layout)
    shares = np.zeros(len(edges))
    part, changes = _near(layout, surfaces[mark])
    if not len(part):
        return edges, shares
    nodes = Nodes(elevated(part), surfaces)
    own = edges.find(part.cells[:, entities(part.kind, 1)])
    chosen, first = np.unique(own, return_index=True)
    middles = nodes.numbers[:, part.dimension + 1 :].ravel()[first]
    signs = signs_at_vertices(layout, edges, surfaces[mark])[edges.ends[chosen]]
    carried = (nodes.surfaces[middles, 0] != NONE) | nodes.held[middles].any(axis=(1, 2))
    open_ = carried & (signs.prod(axis=1) > 0)

    chosen, middles, cells = chosen[open_], middles[open_], first[open_] // own.shape[1]
    marks, held = nodes.surfaces[middles], nodes.held[middles]
    scales = signs[open_, 0] / changes[cells]
    gap = _Gaps(surfaces[mark], surfaces, marks, held, scales, part.diameters[cells])
    weights, gaps = _lowest(layout.x[edges.ends[chosen]], gap)
    shares[chosen] = weights[:, 1] * ((np.abs(gaps) <= _TOUCH) & (weights > 0).all(axis=1))
    return edges, shares


def _values(layout: Layout, surface: Function) -> np.ndarray:
    return np.nan_to_num(surface(layout.x), nan=1.0)


def _near(layout: Layout, surface: Function) -> tuple[Layout, np.ndarray]:
    """The straight cells that may reach the surface, and its function's change across each."""
    centres = layout.nodes.mean(axis=1)
    slopes = np.linalg.norm(surface.gradient(centres, 1e-3 * layout.diameters), axis=1)
    changes = slopes * layout.diameters
    near = np.abs(_values(layout, surface)[layout.cells]).min(axis=1) < _NEAR * changes
    near &= layout.degree == 1
    return layout.rows(near), changes[near]


@dataclass(frozen=True)
class _Gaps:
    """The function of a `surface` along some edges or facets, which have a row in each array.

    marks, held: the `surfaces` and the planes that each lies in, as in `Nodes`.
    scales: what makes the function positive at its corners, and of order 1 across its cell.
    sizes: the diameter of its cell.
    """

    surface: Function
    surfaces: Sequence[Function]
    marks: np.ndarray
    held: np.ndarray
    scales: np.ndarray
    sizes: np.ndarray

    def __call__(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """At places (row, point, axis) on the chords, once these are moved onto their surfaces."""
        each, places = rows.repeat(x.shape[1]), x.reshape(-1, x.shape[2]).copy()
        if (on := self.marks[each, 0] != NONE).any():
            own = each[on]
            places[on] = landed(
                self.surfaces, places[on], self.sizes[own], self.marks[own], self.held[own]
            )
        return self.surface(places).reshape(x.shape[:2]) * self.scales[rows, None]


def _lowest(
    corners: np.ndarray, function: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """In each segment or triangle, the weights of the `corners` at a function's minimum, and that.

    The search ends where the minimum is plainly above 0 or below.
    """
    count, size = corners.shape[:2]
    weights, lowest = np.full((count, size), 1 / size), np.full(count, np.inf)
    if size == 1:
        return weights, lowest
    cell = basix.CellType.interval if size == 2 else basix.CellType.triangle
    lattice = basix.create_lattice(cell, 4, basix.LatticeType.equispaced, True)
    window, rows = np.c_[1 - lattice.sum(axis=1), lattice] - 1 / size, np.arange(count)
    for zoom in range(_ZOOMS):
        if not len(rows):
            break
        trials = (weights[rows, None] + window / 2**zoom).clip(0)
        trials /= trials.sum(axis=2, keepdims=True)
        values = np.nan_to_num(function(rows, trials @ corners[rows]), nan=1.0)
        weights[rows] = trials[np.arange(len(rows)), values.argmin(axis=1)]
        lowest[rows] = values.min(axis=1)
        rows = rows[(lowest[rows] >= -_TOUCH) & (lowest[rows] <= np.ptp(values, axis=1))]
    return weights, lowest
