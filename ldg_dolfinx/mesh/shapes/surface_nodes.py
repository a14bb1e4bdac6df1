"""Moving nodes onto the surfaces that they belong to, and sliding them along those."""

from collections.abc import Sequence

import numpy as np

from ..layout import NONE, Layout
from .function import GRADIENT_STEP, TINY, SpatialFunction
from .planes import free_directions, held_directions
from .relaxing import relaxation

_ITERATIONS = 6
"""The most iterations by which a point is moved onto its surfaces."""
_CONVERGED = 1e-10
"""From a gap of this share of a cell's diameter, one more iteration leaves only round-off."""
_DAMPING = 1e-4
"""This is added to the diagonal of the matrix of the products of a point's unit normals.

Where surfaces touch each other or a wall, that matrix is singular, and the point then takes the way
that they share.
"""
_FARTHEST = 0.3
"""A node stays where it is if it would move this share of its cell's diameter, or more.

It has then found another part of the surface.
"""


class SurfaceNodes:
    """A layout's nodes, with the surfaces and planes that they lie in.

    Those that a period joins are one. Their *shifts* from the layout's places are (node, axis).

    numbers: those of each cell's nodes, as (cell, node of the cell).
    marks: the surfaces that each lies on as (node, slot), with a slot for each axis. Unused slots
        come last, and have NONE.
    held: the matrices of planes.py, as (node, axis, axis).
    """

    def __init__(self, layout: Layout, surfaces: Sequence[SpatialFunction]) -> None:
        self._layout = layout
        self._surfaces = surfaces
        self.numbers = layout.node_numbers(periodic=True)
        count = self.numbers.max() + 1
        self.held = held_directions(layout, self.numbers, layout.nodes_on_facets, count)
        self._diameters = np.zeros(count)  # of the largest cell at each node
        np.maximum.at(self._diameters, self.numbers, layout.diameters[:, None])

        cells, facets = np.nonzero(layout.marks >= 0)
        on_marked_facets = cells[:, None], layout.nodes_on_facets[facets]
        marked_nodes = self.numbers[on_marked_facets]
        self._x = np.zeros((count, layout.dimension))
        self._x[self.numbers] = layout.nodes
        # A periodic node has several places. It takes one at which it lies on a marked facet.
        self._x[marked_nodes] = layout.nodes[on_marked_facets]

        keys = np.unique(marked_nodes * len(surfaces) + layout.marks[cells, facets, None])
        nodes, marks = np.divmod(keys, len(surfaces))
        slots = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
        has_slot = slots < layout.dimension
        self.marks = np.full((count, layout.dimension), NONE)
        self.marks[nodes[has_slot], slots[has_slot]] = marks[has_slot]

    def __len__(self) -> int:
        return len(self.marks)

    def onto_surfaces(self, shifts: np.ndarray) -> np.ndarray:
        """Add to these shifts what then takes each node to its surfaces."""
        nodes = np.flatnonzero(self.marks[:, 0] != NONE)
        start = (self._x + shifts)[nodes]
        diameters = self._diameters[nodes]
        end = moved_onto_surfaces(
            self._surfaces, start, diameters, marks=self.marks[nodes], held=self.held[nodes]
        )
        moves = end - start
        is_short = np.linalg.norm(moves, axis=1) < _FARTHEST * diameters
        new_shifts = shifts.copy()
        new_shifts[nodes[is_short]] += moves[is_short]
        return new_shifts

    def relaxed(
        self, shifts: np.ndarray, is_loose: np.ndarray, stiffness: np.ndarray
    ) -> np.ndarray:
        """Return the shifts after some nodes have given way, within their surfaces and planes.

        `is_loose` says by node which may do so, and `stiffness` has a weight for each cell.
        """
        cells = np.flatnonzero(is_loose[self.numbers].any(axis=1))
        nodes, numbers_in_patch = np.unique(self.numbers[cells], return_inverse=True)
        # A node on several surfaces, or on one and in a plane, stays. They may touch there and part
        # close by.
        surface_counts = (self.marks[nodes] != NONE).sum(axis=1)
        is_in_plane = self.held[nodes].any(axis=(1, 2))
        may_slide = is_loose[nodes] & (surface_counts + is_in_plane < 2)
        free = free_directions(self._held_with_tangent_planes(nodes, shifts))
        free[~may_slide] = 0

        new_shifts = shifts.copy()
        if free.any():
            patch = self._layout.rows(cells)
            new_shifts[nodes] += relaxation(
                patch, numbers_in_patch, shifts[nodes], free, stiffness[cells]
            )
        return new_shifts

    def _held_with_tangent_planes(self, nodes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return `held` for some shifted nodes, with the normals of their surfaces added."""
        held = self.held[nodes]
        marks = self.marks[nodes]
        x = (self._x + shifts)[nodes]
        for mark in np.unique(marks[marks != NONE]):
            is_on = (marks == mark).any(axis=1)
            steps = GRADIENT_STEP * self._diameters[nodes[is_on]]
            normals = np.nan_to_num(self._surfaces[mark].gradient(x[is_on], steps))
            normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(TINY)
            held[is_on] += normals[:, :, None] * normals[:, None]
        return held


def moved_onto_surfaces(
    surfaces: Sequence[SpatialFunction],
    start: np.ndarray,
    diameters: np.ndarray,
    marks: np.ndarray,
    held: np.ndarray,
) -> np.ndarray:
    """Move points (point, axis) onto the surfaces of their `marks`, by the Gauss–Newton method.

    `marks` and `held` are as in `SurfaceNodes`. `diameters` are those of the cells at the points.
    """
    x = start.copy()
    free = free_directions(held)
    largest_gaps = diameters[:, None]
    for _ in range(_ITERATIONS):
        gaps, normals = _gaps_and_normals(surfaces, x, diameters, marks)
        jacobians = np.nan_to_num(normals) @ free
        products = jacobians @ jacobians.mT + _DAMPING * np.eye(marks.shape[1])
        pseudoinverses = jacobians.mT @ np.linalg.inv(products)
        x -= np.matvec(pseudoinverses, np.nan_to_num(gaps).clip(-largest_gaps, largest_gaps))
        if not (np.abs(gaps) > _CONVERGED * diameters[:, None]).any():
            break
    return x


def _gaps_and_normals(
    surfaces: Sequence[SpatialFunction], x: np.ndarray, diameters: np.ndarray, marks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' signed distances from their surfaces, and the unit normals of those.

    The shapes are (point, slot) and (point, slot, axis). An unused slot has zeros.
    """
    gaps = np.zeros(marks.shape)
    normals = np.zeros((*marks.shape, x.shape[1]))
    for mark in np.unique(marks[marks != NONE]):
        points, slots = np.nonzero(marks == mark)
        gradients = surfaces[mark].gradient(x[points], GRADIENT_STEP * diameters[points])
        slopes = np.linalg.norm(gradients, axis=1).clip(TINY)
        gaps[points, slots] = surfaces[mark](x[points]) / slopes
        normals[points, slots] = gradients / slopes[:, None]
    return gaps, normals
