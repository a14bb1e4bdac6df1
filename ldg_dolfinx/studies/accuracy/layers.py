"""Thin cells along a wall that absorbs.

A density that vanishes at a wall has w = −∞ there, so u(w) has an error of the order h² whatever
the degree. Only the thickness h of the cells at the wall counts. Halving a tetrahedron in all
directions takes eight cells and gains a factor of 4; a layer takes four and gains 5.
"""

import math

import numpy as np

from ...mesh.cell_types import FACETS
from ...mesh.layout import NONE, Layout, entities
from ...mesh.splitting import Edges, split

_THICKNESS = 0.3
"""The thickness of a layer, over that of the cells that it is cut from. A thinner one leaves more
of the error in the cells next to it."""
_ERROR_LEFT = 0.2
"""The share of a cell's error that its parts have together, as measured in a ball."""
_LEAST_SHARE = 2 / 3
"""A layer is cut only if the cells at walls have more than this share of the error."""
_FLATTEST = 0.06
"""The least thickness of a layer's cells, over their diameter. It allows one layer on cells of a
good shape. After a second, halved tetrahedra have such wide angles that multigrid fails."""


def arises_at_walls(layout: Layout, errors: np.ndarray) -> bool:
    """Whether the cells that touch a wall have most of these `errors`, one for each cell."""
    touches_wall = _wall_vertices(layout)[layout.cells].any(axis=1)
    return bool(errors[touches_wall].sum() > _LEAST_SHARE * errors.sum())


def is_too_flat(layout: Layout) -> bool:
    """Whether the simplices with a facet on a wall are too flat to be refined further."""
    on_wall = (layout.neighbours(periodic=True) == NONE).any(axis=1)
    d = layout.dimension
    # This is about a simplex's height over its diameter.
    thicknesses = math.factorial(d) * layout.volumes[on_wall] / layout.diameters[on_wall] ** d
    return bool(np.median(thicknesses) < _FLATTEST)


def layered(layout: Layout, shares: np.ndarray) -> tuple[Layout, float]:
    """Cut a thin layer off the simplices at the walls, across each edge that leads inwards.

    `shares` are the cells' parts in the error, and add up to 1. Returns the new layout, and the
    factor by which it should lower the error.
    """
    edges = Edges(layout)
    starts_on_wall, ends_on_wall = _wall_vertices(layout)[edges.ends].T
    # Each edge is cut at this share of its length, or not at all where that is 0.
    cuts = np.select(
        [starts_on_wall & ~ends_on_wall, ends_on_wall & ~starts_on_wall],
        [_THICKNESS, 1 - _THICKNESS],
    )
    is_cut = (cuts[edges.of_cells] > 0).any(axis=1)
    error_left = np.where(is_cut, _ERROR_LEFT * shares, shares).sum()
    return split(layout, edges, cuts), float(1 / error_left)


def _wall_vertices(layout: Layout) -> np.ndarray:
    """For each vertex, whether it lies on a wall, or a period joins it to one that does."""
    facets = layout.cells[:, entities(layout.kind, FACETS)]
    wall_facets = facets[layout.neighbours(periodic=True) == NONE]
    on_wall = np.zeros(len(layout.classes), bool)
    on_wall[layout.classes[wall_facets]] = True
    return on_wall[layout.classes]
