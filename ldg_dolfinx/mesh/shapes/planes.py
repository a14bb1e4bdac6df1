"""Keeping nodes in the walls and the planes that they lie in.

A node's matrix `held` is the sum of n nᵀ over the unit normals n of such facets around it. The node
may move in the null space of that matrix alone.
"""

import numpy as np

from ..cell_types import FACETS, perpendiculars
from ..layout import FLAT, NONE, Layout, entities

_SAME_NORMAL = 1e-9
"""An eigenvalue of `held` counts as 0 below this share of the largest one."""


def held_directions(
    layout: Layout, numbers: np.ndarray, on_facets: np.ndarray, count: int
) -> np.ndarray:
    """Return the matrices `held` of `count` nodes or vertices, as (node, axis, axis).

    numbers: those of each cell's nodes, as (cell, node of the cell).
    on_facets: which of a cell's nodes lie on each of its facets, as (facet, node of the facet).
    """
    cells, facets = np.nonzero((layout.walls != NONE) | (layout.marks == FLAT))
    corners = layout.nodes[cells[:, None], entities(layout.kind, FACETS)[facets]]
    normals = perpendiculars(corners[:, 1:] - corners[:, :1])
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    products = normals[:, :, None] * normals[:, None]
    held = np.zeros((count, layout.dimension, layout.dimension))
    np.add.at(held, numbers[cells[:, None], on_facets[facets]], products[:, None])
    return held


def free_directions(held: np.ndarray) -> np.ndarray:
    """Return the projectors (node, axis, axis) onto the directions in which nodes may move."""
    free = np.tile(np.eye(held.shape[1]), (len(held), 1, 1))
    is_held = held.any(axis=(1, 2))
    inverses = np.linalg.pinv(held[is_held], rcond=_SAME_NORMAL, hermitian=True)
    free[is_held] -= inverses @ held[is_held]
    return free
