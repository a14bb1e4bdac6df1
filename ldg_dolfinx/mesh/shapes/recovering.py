"""Making a stored mesh usable again, whichever way it was cut."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..box import Grid
from ..cell_types import FACETS
from ..layout import CUT, FLAT, NONE, Layout, between, entities, shape_functions, side_groups
from ..periodic import classes_from_pairs
from .checking import Fault, Specification
from .function import GRADIENT_STEP, SpatialFunction

_ROUND_OFF = 1e-13
"""Stored places are one if they are within this share of the largest coordinate."""
_IN_PLANE = 1e-6
"""A facet lies in a plane across an axis if it is within this share of its cell's diameter."""
_ON_BORDER = 1e-6
"""A vertex is on a border if it is within this share of the box. A cutter puts it much closer."""


def remarked(layout: Layout, surfaces: Sequence[SpatialFunction]) -> Layout:
    """Give each marked facet the mark of the nearest surface, or FLAT if a plane is nearer."""
    cells, facets = np.nonzero(layout.marks >= 0)
    x = layout.nodes[cells[:, None], layout.nodes_on_facets[facets]]  # as (facet, node, axis)
    diameters = layout.diameters[cells]
    is_in_plane = np.ptp(x, axis=1).min(axis=1) < _IN_PLANE * diameters
    least_gaps = np.where(is_in_plane, _IN_PLANE * diameters, np.inf)
    marks = layout.marks.copy()
    marks[cells, facets] = FLAT

    points = x.reshape(-1, layout.dimension)
    steps = GRADIENT_STEP * diameters.repeat(x.shape[1])
    for mark, surface in enumerate(surfaces):
        gaps = surface.distances(points, steps).reshape(x.shape[:2]).mean(axis=1)
        is_nearer = gaps < least_gaps
        least_gaps[is_nearer] = gaps[is_nearer]
        marks[cells[is_nearer], facets[is_nearer]] = mark
    return replace(layout, marks=marks)


def maps_lattice_to(layout: Layout, lattice: np.ndarray, places: np.ndarray) -> bool:
    """Return whether its cells map the reference points `lattice` to the `places`.

    Those are (point, axis) and (cell, point, axis).
    """
    if len(layout) != len(places):
        return False
    return bool(np.abs(layout.at(lattice) - places).max() <= _ROUND_OFF * np.abs(places).max())


def layout_from_lattice(kind: str, lattice: np.ndarray, places: np.ndarray, grid: Grid) -> Layout:
    """Rebuild the simplices in a grid's box from such `places`. The layout has no marks."""
    tolerance = _ROUND_OFF * np.abs(grid.bounds).max()
    dimension = places.shape[2]
    # The cells are straight if that fits, and else quadratic.
    for degree in (1, 2):
        table = shape_functions(kind, degree, lattice)
        nodes = np.linalg.pinv(table) @ places
        if np.abs(table @ nodes - places).max() <= tolerance:
            break
    corners = nodes[:, : dimension + 1]
    cells = _numbers_by_place(corners.reshape(-1, dimension), tolerance).reshape(corners.shape[:2])
    layout = Layout.plain(kind, degree, cells, nodes)

    is_in_side = np.abs(layout.x[:, None] - grid.bounds) <= tolerance  # as (vertex, end, axis)
    facet_vertices = cells[:, entities(kind, FACETS)]
    walls = layout.walls.copy()
    for end, axis in np.ndindex(2, dimension):
        walls[is_in_side[facet_vertices, end, axis].all(axis=2)] = 2 * axis + end
    # A vertex at the upper end of a periodic axis is in the class of the one at the lower end.
    wrapped = np.where(is_in_side[:, 1] & np.array(grid.wraps, bool), grid.bounds[0], layout.x)
    return replace(
        layout,
        walls=walls,
        classes=_numbers_by_place(wrapped, tolerance),
        facets={**side_groups(dimension), CUT: np.array([NONE])},
    )


def shifted_border(
    layout: Layout, specification: Specification, knots: Sequence[np.ndarray]
) -> Fault | None:
    """Find where a mesh of simplices is off a border of the formulas, if only by a little.

    `knots` has for each axis the sorted coordinates of the box's ends and of the planes.
    """
    corners = layout.vertex_nodes
    tolerance = _ON_BORDER * np.ptp(specification.bounds, axis=0).min()
    for axis, planes in enumerate(knots):
        low = corners[..., axis].min(axis=1) + tolerance
        high = corners[..., axis].max(axis=1) - tolerance
        holds_a_plane = np.searchsorted(planes, low) < np.searchsorted(planes, high)
        if holds_a_plane.any():
            return Fault("a cell reaches across a side or a jump", corners[holds_a_plane, 0])

    # Each test is listed with the facets on which it should change, as (cell, facet).
    neighbours = layout.neighbours(periodic=True)
    centres = layout.centres
    borders = [(specification.keep, (neighbours == NONE) & (layout.walls == NONE))]
    borders += [(test, between(test(centres), neighbours)) for test in specification.regions]
    for test, is_on_border in borders:
        assert test
        cells, facets = np.nonzero(is_on_border)
        x = corners[cells[:, None], entities(layout.kind, FACETS)[facets]]
        lowest, highest = test.bounds(x - tolerance, x + tolerance)
        cannot_change = np.broadcast_to(lowest == highest, x.shape[:2])
        if cannot_change.any():
            return Fault("a vertex lies off its wall", x[cannot_change])
    return None


def _numbers_by_place(x: np.ndarray, tolerance: float) -> np.ndarray:
    """Number points (point, axis) so that those within `tolerance` of each other share a number."""
    from scipy.spatial import KDTree  # slow to import

    pairs = KDTree(x).query_pairs(tolerance, output_type="ndarray")
    return classes_from_pairs(len(x), pairs).astype(int)
