"""Bending the marked facets onto their surfaces, without folding a cell."""

from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np

from ..cell_types import FACETS, reference_corners, reference_lattice
from ..layout import NONE, Layout, entities
from ..splitting import elevated
from .function import SpatialFunction
from .surface_nodes import SurfaceNodes

_STRAIGHT = 1e-9
"""A move of a node by less than this share of its cell's diameter is round-off."""

_WANTED_EVENNESS = 0.1
"""The share of its mean Jacobian determinant that a cell's map should keep everywhere."""
_LEAST_EVENNESS = 0.01
"""The share that it must keep. At the tip of a cusp, an exact map would keep none."""
_WORSENING = 0.9
"""A cell that is too uneven before the move must keep this share of its evenness."""
_DETERMINANT_DEGREE = 3
"""The Jacobian determinant of a quadratic simplex is at most cubic."""

_SLIDES = (0.2, 0.5, 1, 1, 1, 1)
"""By round, the share of its `relaxed` move that a node of a folded cell makes.

Sliding along a surface spoils the fit, so the first steps are short.
"""
_STIFFENING = 4.0
"""The factor by which a cell gets stiffer in each round in which it is folded."""
_RETREATS = (0.98, 0.95, 0.85, 0.7, 0.5, 0.5)
"""By round, what is left of the moves in a cell that still folds, as one at a cusp's tip must."""

_TOWARDS_CORNER = 0.6
"""A facet's misfit is measured between its nodes, this share of the way from centre to corner."""
_MISFIT_STEP = 1e-4
"""The step of the differences for that, as a share of the cell's diameter."""
_CANCELLING = 0.75
"""The steps of an image's contour lie on both sides of a wall, so this share of them cancels."""
_LARGEST_MISFIT = 0.25
"""A facet counts as at most this share of its cell's diameter off its surface."""


def curved(layout: Layout, surfaces: Sequence[SpatialFunction]) -> Layout:
    """Make the cells quadratic and put their nodes on the surfaces, unless those are all flat."""
    if not (layout.marks >= 0).any():
        return layout
    before = elevated(layout)
    after = projected(before, surfaces)
    moves = np.abs(after.nodes - before.nodes).max(axis=(1, 2))
    return after if (moves > _STRAIGHT * layout.diameters).any() else layout


def projected(layout: Layout, surfaces: Sequence[SpatialFunction]) -> Layout:
    """Move the nodes of the marked facets onto their surfaces.

    Each node stays in the walls and planes that it lies in. No cell folds over: where one would,
    the nodes around it give way, and if that does not help, its nodes stop short of the surfaces.
    """
    if not (layout.marks >= 0).any():
        return layout
    nodes = SurfaceNodes(layout, surfaces)
    shifts = nodes.onto_surfaces(np.zeros((len(nodes), layout.dimension)))
    shifts = _after_giving_way(layout, nodes, shifts)
    shifts = _after_retreating(layout, nodes, shifts)
    return replace(layout, nodes=layout.nodes + shifts[nodes.numbers])


def misfits(layout: Layout, surfaces: Sequence[SpatialFunction]) -> np.ndarray:
    """Estimate by cell the volume between its marked facets and their surfaces."""
    volumes = np.zeros(len(layout))
    if not surfaces:
        return volumes
    dimension = layout.dimension
    corner_weights = np.eye(dimension) * _TOWARDS_CORNER + (1 - _TOWARDS_CORNER) / dimension
    for facet, corners in enumerate(entities(layout.kind, FACETS)):
        points = corner_weights @ reference_corners(layout.kind)[corners]
        marks = layout.marks[:, facet]
        for mark in np.unique(marks[marks >= 0]):
            cells = np.flatnonzero(marks == mark)
            x = layout.rows(cells).at(points).reshape(-1, dimension)
            diameters = layout.diameters[cells].repeat(len(points))
            gaps = surfaces[mark].distances(x, _MISFIT_STEP * diameters)
            gaps -= _CANCELLING * np.minimum(gaps, surfaces[mark].pixel() / 2)
            gaps = np.fmin(gaps, _LARGEST_MISFIT * diameters)
            # The facet's measure is about h in 2D and h²/2 in 3D. Half the gap counts as its mean.
            estimates = gaps * diameters ** (dimension - 1) / (dimension - 1) / 2
            volumes[cells] += estimates.reshape(-1, len(points)).mean(axis=1)
    return volumes


def _after_giving_way(layout: Layout, nodes: SurfaceNodes, shifts: np.ndarray) -> np.ndarray:
    """Return the shifts (node, axis) after the nodes of the folded cells have been relaxed."""
    stiffness = np.ones(len(layout))
    uneven = _folded_cells(layout, nodes, shifts, _WANTED_EVENNESS)
    if len(uneven):
        # In a thin layer, the nodes between its surfaces mostly suffice, and are far fewer.
        is_in_uneven_cell = np.isin(np.arange(len(nodes)), nodes.numbers[uneven])
        is_off_surfaces = nodes.marks[:, 0] == NONE
        shifts = nodes.relaxed(shifts, is_in_uneven_cell & is_off_surfaces, stiffness)

    is_loose = np.zeros(len(nodes), bool)
    for share in _SLIDES:
        folded = _folded_cells(layout, nodes, shifts, _LEAST_EVENNESS)
        if not len(folded):
            break
        is_loose[nodes.numbers[folded]] = True
        stiffness[folded] *= _STIFFENING
        slides = nodes.relaxed(shifts, is_loose, stiffness) - shifts
        shifts = nodes.onto_surfaces(shifts + share * slides)
    return shifts


def _after_retreating(layout: Layout, nodes: SurfaceNodes, shifts: np.ndarray) -> np.ndarray:
    """Shorten the shifts (node, axis) in folded cells, in the end to 0, until there are none."""
    shifts = shifts.copy()
    retreats = iter(_RETREATS)
    while True:
        folded = _folded_cells(layout, nodes, shifts, _LEAST_EVENNESS)
        if not len(folded):
            return shifts
        share = next(retreats, None)
        if share is None:
            shifts[nodes.numbers[folded]] = 0
        else:
            shifts[nodes.numbers[folded]] *= share


def _folded_cells(
    layout: Layout, nodes: SurfaceNodes, shifts: np.ndarray, evenness: float
) -> np.ndarray:
    """Find the cells whose least determinant the shifts would take below this share of its mean.

    A cell that is below that already counts only if it gets much worse.
    """
    cells = np.flatnonzero(shifts.any(axis=1)[nodes.numbers].any(axis=1))
    unmoved = layout.rows(cells)
    moved = replace(unmoved, nodes=unmoved.nodes + shifts[nodes.numbers[cells]])

    # Unlike samples, Bernstein coefficients bound a cubic everywhere, and so in all later cells.
    points = reference_lattice(layout.kind, _DETERMINANT_DEGREE)
    bernstein_values = basix.tabulate_polynomials(
        basix.PolynomialType.bernstein, basix.CellType[layout.kind], _DETERMINANT_DEGREE, points
    )
    to_bernstein = np.linalg.inv(bernstein_values)
    before = unmoved.determinants(points) @ to_bernstein
    after = moved.determinants(points) @ to_bernstein

    mean = before.mean(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        before = before / mean
        after = after / mean
    required = np.minimum(evenness, _WORSENING * before.min(axis=1))
    is_sound = after.min(axis=1) > required * after.mean(axis=1).clip(_LEAST_EVENNESS)
    return cells[~is_sound]
