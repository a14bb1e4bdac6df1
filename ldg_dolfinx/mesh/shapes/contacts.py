"""Finding where a surface comes to a wall, a plane or an earlier surface between two vertices.

The signs at the vertices show neither a touch nor a shallow crossing. Yet these decide whether two
parts of a shape are joined.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..cell_types import EDGES, reference_lattice
from ..layout import NONE, Layout, entities
from ..splitting import Edges, elevated, split
from .curving import projected
from .cutting import ON_SURFACE, signs_at_vertices, values_at_vertices
from .function import SpatialFunction
from .snapping import snapped
from .surface_nodes import SurfaceNodes, moved_onto_surfaces

_TOUCH = ON_SURFACE / 10
"""A minimum within this share of the function's change across a cell is a touch.

A vertex that is put there then counts as on the surface.
"""
_NEAR = 0.3
"""A cell is searched if the function at a vertex is below this share of its change across the cell.

A resolved surface strays less than that from its chords.
"""
_SLOPE_STEP = 1e-3
"""The step of the differences that estimate that change, as a share of the cell's diameter."""
_ZOOMS = 20
"""How often the search for a minimum halves its window. The value is then known to (2⁻²⁰)²."""
_WINDOW_DIVISIONS = 4
"""The trial points in the window divide each of its edges into so many parts."""


def with_touches(layout: Layout, surfaces: Sequence[SpatialFunction], mark: int) -> Layout:
    """Put a vertex wherever the surface of this `mark` touches an edge.

    Only the edges of walls, of planes and of earlier surfaces count. A vertex that is close to the
    touch moves there, and otherwise the edge is split.
    """
    edges, shares = _touches(layout, surfaces, mark)
    if not shares.any():
        return layout
    layout, _ = snapped(layout, edges, shares, signs_at_vertices(layout, edges, surfaces[mark]))
    layout = projected(layout, surfaces)
    edges, shares = _touches(layout, surfaces, mark)
    return projected(split(layout, edges, edges.max_across_periods(shares)), surfaces)


def unseen_crossings(layout: Layout, surfaces: Sequence[SpatialFunction], mark: int) -> np.ndarray:
    """Find points (point, axis) where the surface of this `mark` dips through a facet unseen.

    That is a facet of a wall, a plane or an earlier surface, with no change of sign at its vertices
    or at those of its neighbours.
    """
    surface = surfaces[mark]
    nearby, changes = _cells_near(layout, surface)
    cells, facets = np.nonzero((nearby.walls != NONE) | (nearby.marks != NONE))
    vertices = nearby.facet_vertices(cells, facets)
    facet_marks = nearby.marks[cells, facets]
    values = values_at_vertices(layout, surface)[vertices]
    signs = np.where(np.abs(values) > ON_SURFACE * changes[cells, None], np.sign(values), 0)
    shows_surface = np.abs(signs.sum(axis=1)) < layout.dimension
    # Facets are neighbours if they share a vertex and have the same mark.
    keys = vertices + len(layout.classes) * facet_marks[:, None]
    is_searched = ~np.isin(keys, keys[shows_surface]).any(axis=1)

    cells = cells[is_searched]
    gaps = _Gaps(
        surface=surface,
        surfaces=surfaces,
        marks=np.maximum(facet_marks[is_searched, None], NONE),  # a plane is no surface
        held=np.zeros((len(cells), layout.dimension, layout.dimension)),
        scales=signs[is_searched, 0] / changes[cells],
        diameters=nearby.diameters[cells],
    )
    corners = layout.x[vertices[is_searched]]
    weights, least_gaps = _minima(corners, gaps)
    return np.vecmat(weights, corners)[least_gaps < -_TOUCH]


def _touches(
    layout: Layout, surfaces: Sequence[SpatialFunction], mark: int
) -> tuple[Edges, np.ndarray]:
    """Return the edges, and for each the share of the way at which the surface touches it, or 0."""
    surface = surfaces[mark]
    edges = Edges(layout)
    shares = np.zeros(len(edges))
    nearby, changes = _cells_near(layout, surface)
    if not len(nearby):
        return edges, shares
    cell_edges = edges.find(nearby.cells[:, entities(nearby.kind, EDGES)])
    candidates, first = np.unique(cell_edges, return_index=True)
    cells = first // cell_edges.shape[1]
    # A quadratic cell has a node in the middle of each edge, which knows what that edge lies in.
    nodes = SurfaceNodes(elevated(nearby), surfaces)
    midpoints = nodes.numbers[:, nearby.dimension + 1 :].ravel()[first]
    is_on_a_border = (nodes.marks[midpoints, 0] != NONE) | nodes.held[midpoints].any(axis=(1, 2))
    signs = signs_at_vertices(layout, edges, surface)[edges.ends[candidates]]
    is_searched = is_on_a_border & (signs.prod(axis=1) > 0)

    searched = candidates[is_searched]
    midpoints = midpoints[is_searched]
    cells = cells[is_searched]
    gaps = _Gaps(
        surface=surface,
        surfaces=surfaces,
        marks=nodes.marks[midpoints],
        held=nodes.held[midpoints],
        scales=signs[is_searched, 0] / changes[cells],
        diameters=nearby.diameters[cells],
    )
    weights, least_gaps = _minima(layout.x[edges.ends[searched]], gaps)
    is_touched = (np.abs(least_gaps) <= _TOUCH) & (weights > 0).all(axis=1)
    shares[searched] = np.where(is_touched, weights[:, 1], 0)
    return edges, shares


def _cells_near(layout: Layout, surface: SpatialFunction) -> tuple[Layout, np.ndarray]:
    """Return the cells that may reach the surface, and its function's change across each.

    Only straight cells are searched, so a curved layout has none.
    """
    if layout.degree > 1:
        return layout.rows(np.zeros(0, int)), np.zeros(0)
    centres = layout.nodes.mean(axis=1)
    gradients = surface.gradient(centres, _SLOPE_STEP * layout.diameters)
    changes = np.linalg.norm(gradients, axis=1) * layout.diameters
    least_values = np.abs(values_at_vertices(layout, surface)[layout.cells]).min(axis=1)
    is_near = least_values < _NEAR * changes
    return layout.rows(is_near), changes[is_near]


@dataclass(frozen=True)
class _Gaps:
    """The function of a `surface` along some edges or facets, which have a row in each array.

    marks, held: the `surfaces` and the planes that each lies in, as in `SurfaceNodes`.
    scales: the factor that makes the function positive at its corners, and of order 1 in its cell.
    diameters: that of its cell.
    """

    surface: SpatialFunction
    surfaces: Sequence[SpatialFunction]
    marks: np.ndarray
    held: np.ndarray
    scales: np.ndarray
    diameters: np.ndarray

    def __call__(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Evaluate it as (row, point), for points (row, point, axis) of straight edges or facets.

        Those of an earlier surface are first moved onto that surface.
        """
        row_of_point = rows.repeat(x.shape[1])
        points = x.reshape(-1, x.shape[2]).copy()
        is_on_surface = self.marks[row_of_point, 0] != NONE
        if is_on_surface.any():
            moving_rows = row_of_point[is_on_surface]
            points[is_on_surface] = moved_onto_surfaces(
                self.surfaces,
                points[is_on_surface],
                diameters=self.diameters[moving_rows],
                marks=self.marks[moving_rows],
                held=self.held[moving_rows],
            )
        return self.surface(points).reshape(x.shape[:2]) * self.scales[rows, None]


def _minima(corners: np.ndarray, gaps: _Gaps) -> tuple[np.ndarray, np.ndarray]:
    """Minimise the gaps over segments or triangles with these `corners` (row, corner, axis).

    Return the weights of the corners at each minimum as (row, corner), and its value by row. A
    window of trial points closes in on it, until the minimum is plainly above 0 or below.
    """
    count, corner_count = corners.shape[:2]
    weights = np.full((count, corner_count), 1 / corner_count)
    minima = np.full(count, np.inf)
    if corner_count == 1:
        return weights, minima
    lattice = reference_lattice("interval" if corner_count == 2 else "triangle", _WINDOW_DIVISIONS)
    # The weights of the trial points, less those of the centre.
    window = np.c_[1 - lattice.sum(axis=1), lattice] - 1 / corner_count
    rows = np.arange(count)
    for zoom in range(_ZOOMS):
        if not len(rows):
            break
        trials = (weights[rows, None] + window / 2**zoom).clip(0)
        trials /= trials.sum(axis=2, keepdims=True)
        values = np.nan_to_num(gaps(rows, trials @ corners[rows]), nan=1.0)
        weights[rows] = trials[np.arange(len(rows)), values.argmin(axis=1)]
        minima[rows] = values.min(axis=1)
        may_be_zero = (minima[rows] >= -_TOUCH) & (minima[rows] <= np.ptp(values, axis=1))
        rows = rows[may_be_zero]
    return weights, minima
