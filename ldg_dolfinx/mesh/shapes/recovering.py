"""Making a stored mesh usable again, whichever way it was cut."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..box import Grid
from ..domain import SIDES
from ..layout import CUT, FLAT, NONE, Layout, entities, geometry_element
from ..periodic import identified
from .checking import Fault, Specification
from .function import Function

_ROUND_OFF = 1e-13
"""Of the largest coordinate. Stored places that are closer are one."""
_ON = 1e-6
"""Of a cell's or the box's width. A cutter puts vertices much closer to their surfaces."""


def remarked(layout: Layout, surfaces: Sequence[Function]) -> Layout:
    """Each marked facet gets the mark of the nearest surface, unless a plane is nearer."""
    cells, facets = np.nonzero(layout.marks >= 0)
    on_facets = np.array(layout.element.entity_closure_dofs[layout.dimension - 1])
    x, sizes = layout.nodes[cells[:, None], on_facets[facets]], layout.diameters[cells]
    is_in_plane = np.ptp(x, axis=1).min(axis=1) < _ON * sizes
    nearest, marks = np.where(is_in_plane, _ON * sizes, np.inf), layout.marks.copy()
    marks[cells, facets] = FLAT
    places, steps = x.reshape(-1, layout.dimension), 1e-5 * sizes.repeat(x.shape[1])
    for mark, surface in enumerate(surfaces):
        slopes = np.linalg.norm(surface.gradient(places, steps), axis=1).clip(1e-300)
        gaps = (np.abs(surface(places)) / slopes).reshape(x.shape[:2]).mean(axis=1)
        nearer = gaps < nearest
        nearest[nearer], marks[cells[nearer], facets[nearer]] = gaps[nearer], mark
    return replace(layout, marks=marks)


def has_places(layout: Layout, lattice: np.ndarray, places: np.ndarray) -> bool:
    """Whether its cells have the reference points `lattice` at the `places` (cell, point, axis)."""
    if len(layout) != len(places):
        return False
    return bool(np.abs(layout.at(lattice) - places).max() <= _ROUND_OFF * np.abs(places).max())


def layout_through(kind: str, lattice: np.ndarray, places: np.ndarray, grid: Grid) -> Layout:
    """The simplices in a box that have the `lattice` at those `places`. They have no marks."""
    slack, d = _ROUND_OFF * np.abs(grid.bounds).max(), places.shape[2]
    for degree in (1, 2):
        table = geometry_element(kind, degree).tabulate(0, lattice)[0, :, :, 0]
        nodes = np.linalg.pinv(table) @ places
        if np.abs(table @ nodes - places).max() <= slack:
            break
    cells = _numbers(nodes[:, : d + 1].reshape(-1, d), slack).reshape(-1, d + 1)
    layout = Layout.plain(kind, degree, cells, nodes)
    in_sides = np.abs(layout.x[:, None] - grid.bounds) <= slack  # as (vertex, end, axis)
    walls = layout.walls.copy()
    for end, axis in np.ndindex(2, d):
        walls[in_sides[cells[:, entities(kind, -2)], end, axis].all(axis=2)] = 2 * axis + end
    wrapped = np.where(in_sides[:, 1] & np.array(grid.wraps, bool), grid.bounds[0], layout.x)
    facets = {name: np.array([k]) for k, name in enumerate(SIDES[: 2 * d])}
    facets[CUT] = np.array([NONE])
    return replace(layout, walls=walls, classes=_numbers(wrapped, slack), facets=facets)


def shifted_border(
    layout: Layout, specification: Specification, knots: Sequence[np.ndarray]
) -> Fault | None:
    """Where the mesh is not on a border of the formulas, if only by a little. `knots` are as in an
    `Outline`."""
    vertices = layout.nodes[:, : layout.cells.shape[1]]
    slack = _ON * np.ptp(specification.bounds, axis=0).min()
    for axis, planes in enumerate(knots):
        low, high = vertices[..., axis].min(axis=1), vertices[..., axis].max(axis=1)
        across = np.searchsorted(planes, low + slack) < np.searchsorted(planes, high - slack)
        if across.any():
            return Fault("a cell reaches across a side or a jump", vertices[across, 0])
    beyond = layout.neighbours(periodic=True)
    centres = layout.at(np.full((1, layout.dimension), 1 / (layout.dimension + 1)))[:, 0]
    borders = [(specification.keep, (beyond == NONE) & (layout.walls == NONE))]
    for test in specification.regions:
        sides = test(centres)
        borders.append((test, (beyond != NONE) & (sides[:, None] != sides[beyond])))
    for formula, border in borders:
        assert formula
        cells, facets = np.nonzero(border)
        x = vertices[cells[:, None], entities(layout.kind, -2)[facets]]
        least, most = formula.bounds(x - slack, x + slack)
        if (astray := np.broadcast_to(least == most, x.shape[:2])).any():
            return Fault("a vertex lies off its wall", x[astray])
    return None


def _numbers(x: np.ndarray, slack: float) -> np.ndarray:
    """Places (point, axis) within `slack` of each other get the same number."""
    from scipy.spatial import KDTree  # slow to import

    return identified(len(x), KDTree(x).query_pairs(slack, output_type="ndarray")).astype(int)
