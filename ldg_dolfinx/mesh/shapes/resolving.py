"""Refining a mesh of simplices until a surface is nearly flat in each cell."""

import numpy as np

from ...base import notices
from ...base.errors import InputError
from ..cell_types import reference_lattice
from ..layout import Layout, shape_functions
from ..splitting import bisected
from .cutting import ON_SURFACE
from .function import SpatialFunction

_BEND = {2: 0.07, 3: 0.11}
"""By dimension, how far a function may be from linear in a cell, over its change across that cell.

A circle then has about 20 edges. In 3D, where each halving costs more, a sphere has about 12 round
its girth.
"""
_HIDDEN = {2: 8.0, 3: 16.0}
"""A function may hide a feature where its bounds are so many times as far apart as its samples."""
_FINEST = {2: 2.0**-12, 3: 2.0**-7}
"""No cell is refined that is smaller than this share of the box's diagonal, or than a pixel.

A corner that does not come from two branches of the formula is followed no further.
"""
_SAMPLE_DIVISIONS = 4
"""The samples in a cell divide each of its edges into so many parts."""


def resolved(
    layout: Layout, surface: SpatialFunction, max_cells: float, coarseness: float
) -> Layout:
    """Bisect cells until none holds a feature of the surface.

    The surface may bend `coarseness` times as much in a cell as it usually may. It raises if that
    takes more than `max_cells`.
    """
    diagonal = np.linalg.norm(np.ptp(layout.x, axis=0))
    finest = max(_FINEST[layout.dimension] * diagonal, surface.pixel())
    first_new_vertex = 0
    while True:
        # A cell without a new vertex has passed in an earlier round.
        is_new = layout.cells.max(axis=1) >= first_new_vertex
        candidates = np.flatnonzero(is_new & (layout.diameters > finest))
        unresolved = candidates[_are_unresolved(layout.rows(candidates), surface, coarseness)]
        if not len(unresolved):
            return layout
        if len(layout) + len(unresolved) > max_cells:
            place = notices.place(layout.nodes[unresolved[0]].mean(axis=0))
            raise InputError(
                f"The shape is finer than max_unknowns allows, as near {place}. Raise that, or "
                "smooth or simplify the shape."
            )
        first_new_vertex = len(layout.classes)
        layout = bisected(layout, np.isin(np.arange(len(layout)), unresolved))


def _are_unresolved(layout: Layout, surface: SpatialFunction, coarseness: float) -> np.ndarray:
    """Return by cell whether the surface bends too much in it, or may hide between its samples."""
    dimension = layout.dimension
    points = reference_lattice(layout.kind, _SAMPLE_DIVISIONS)
    x = layout.at(points)
    values = surface(x)
    at_vertices = surface(layout.vertex_nodes)
    # The function is bounded on each cell's bounding box, and on one three times as wide.
    low = x.min(axis=1)
    high = x.max(axis=1)
    widths = high - low
    lowest, highest = surface.bounds(low, high)
    lowest_around, highest_around = surface.bounds(low - widths, high + widths)

    with np.errstate(invalid="ignore"):
        interpolant = at_vertices @ shape_functions(layout.kind, 1, points).T
        bend = np.abs(values - interpolant).max(axis=1)
        spread = np.ptp(values, axis=1)
        bends_too_much = bend > coarseness * _BEND[dimension] * spread + surface.roughness()

        is_crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
        comes_near_zero = np.abs(values).min(axis=1) <= np.maximum(bend, ON_SURFACE * spread)
        # A function of an angle bends in cells of any size about the origin. So a cell that is not
        # crossed counts only if the function can vanish around it.
        may_vanish_around = (lowest_around <= 0) & (highest_around >= 0)
        is_at_surface = is_crossed | (comes_near_zero & may_vanish_around)

        may_vanish = (lowest < 0) & (highest > 0)
        may_hide_a_feature = may_vanish & (highest - lowest > _HIDDEN[dimension] * spread)
    return (is_at_surface & bends_too_much) | may_hide_a_feature
