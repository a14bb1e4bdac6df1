"""Dividing a layout's cells so that they stay conforming, across periodic sides too."""

from dataclasses import replace

import numpy as np

from .cell_types import EDGES, FACETS, reference_corners
from .layout import NONE, Layout, entities, row_numbers, shape_functions

_LENGTH_RESOLUTION = 1e6
"""Lengths are compared to one part in this, so that round-off does not choose among equal edges."""


class Edges:
    """The edges of a layout of simplices, each of them once.

    ends: the vertices as (edge, 2), with the one of the lower class first.
    vectors, lengths: from the first end to the second, as (edge, axis), and their norms.
    of_cells: the numbers of each cell's edges, as (cell, edge of the cell).
    ranks: by edge, its position in the order of rising length. Edges that a period joins share one.
    """

    def __init__(self, layout: Layout) -> None:
        self._vertex_count = len(layout.classes)
        pairs = layout.cells[:, entities(layout.kind, EDGES)]
        self._keys, self.of_cells = np.unique(self._keys_of(pairs), return_inverse=True)
        ends = np.column_stack(np.divmod(self._keys, self._vertex_count))
        classes = layout.classes[ends]
        self.ends = np.take_along_axis(ends, classes.argsort(axis=1), axis=1)
        self.vectors = layout.x[self.ends[:, 1]] - layout.x[self.ends[:, 0]]
        self.lengths = np.linalg.norm(self.vectors, axis=1)

        edge_classes = row_numbers(np.sort(classes, axis=1))
        class_lengths = np.zeros(edge_classes.max() + 1)
        class_lengths[edge_classes] = self.lengths
        rounded = np.rint(_LENGTH_RESOLUTION * np.log(class_lengths / class_lengths.max()))
        self.ranks = np.argsort(np.argsort(rounded, kind="stable"))[edge_classes]

    def __len__(self) -> int:
        return len(self.ends)

    def find(self, pairs: np.ndarray) -> np.ndarray:
        """Return the edges between these vertices (…, 2), or NONE where there is no such edge.

        The vertices may be newer than the layout. A pair with such a vertex gets NONE.
        """
        keys = self._keys_of(pairs)
        edges = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
        exists = (self._keys[edges] == keys) & (pairs.max(axis=-1) < self._vertex_count)
        return np.where(exists, edges, NONE)

    def max_across_periods(self, values: np.ndarray) -> np.ndarray:
        """Give edges that a period joins the largest of their `values`, which are not negative."""
        largest = np.zeros(self.ranks.max() + 1, values.dtype)
        np.maximum.at(largest, self.ranks, values)
        return largest[self.ranks]

    def _keys_of(self, pairs: np.ndarray) -> np.ndarray:
        """Return one integer for each pair of vertices (…, 2), whatever their order."""
        return pairs.min(axis=-1) * self._vertex_count + pairs.max(axis=-1)


def split(layout: Layout, edges: Edges, shares: np.ndarray) -> Layout:
    """Split simplices at a new vertex on each edge whose share is not 0.

    `shares` says by edge how far along it that vertex lies, counted from its first end. Each cell
    is divided in two across these edges from the longest down. So is each of its faces, from either
    side, which keeps the mesh conforming. The new vertices follow the old ones, in the order of
    their edges.
    """
    split_edges = np.flatnonzero(shares)
    vertex_count = len(layout.classes)
    new_vertices = np.full(len(edges), NONE)
    new_vertices[split_edges] = vertex_count + np.arange(len(split_edges))
    _, new_classes = np.unique(edges.ranks[split_edges], return_inverse=True)
    # It is −1 for an edge that stays whole. The last entry serves the index NONE of a new edge.
    priorities = np.r_[np.where(shares > 0, edges.ranks, -1), -1]
    corners_of_edges = entities(layout.kind, EDGES)

    pending = replace(layout, classes=np.r_[layout.classes, vertex_count + new_classes])
    finished = []
    while len(pending):
        cell_edges = edges.find(pending.cells[:, corners_of_edges])
        local_edge = priorities[cell_edges].argmax(axis=1)
        edge = cell_edges[np.arange(len(pending)), local_edge]
        must_split = priorities[edge] >= 0
        finished.append(pending.rows(~must_split))
        pending = pending.rows(must_split)
        edge = edge[must_split]

        # The corners at the ends of that edge are put in the order in which its share is counted.
        ends = corners_of_edges[local_edge[must_split]]
        is_reversed = pending.cells[np.arange(len(pending)), ends[:, 0]] != edges.ends[edge, 0]
        ends = np.where(is_reversed[:, None], ends[:, ::-1], ends)
        first_parts = _part_at_first_end(pending, ends, shares[edge], new_vertices[edge])
        second_parts = _part_at_first_end(
            pending, ends[:, ::-1], 1 - shares[edge], new_vertices[edge]
        )
        pending = first_parts.joined(second_parts)
    return Layout.joined(*finished)


def bisected(layout: Layout, marked: np.ndarray) -> Layout:
    """Halve the `marked` simplices across their longest edges, and as many others as that takes.

    A cell's longest edge is always split first, which keeps the angles from shrinking.
    """
    edges = Edges(layout)
    longest_in_cell = edges.ranks[edges.of_cells].argmax(axis=1)
    longest = edges.of_cells[np.arange(len(layout)), longest_in_cell]
    is_split = np.zeros(len(edges), bool)
    while not is_split[longest[marked]].all():
        is_split[longest[marked]] = True
        is_split = edges.max_across_periods(is_split)
        marked = is_split[edges.of_cells].any(axis=1)
    return split(layout, edges, np.where(is_split, 0.5, 0.0))


def halved_along_axes(layout: Layout) -> Layout:
    """Halve each quadrilateral or hexahedron along all of its axes."""
    corners = reference_corners(layout.kind)
    children = []
    parent_vertices = []
    for corner in range(len(corners)):
        child_corners = (corners + corners[corner]) / 2
        is_inner_facet = ~(entities(layout.kind, FACETS) == corner).any(axis=1)
        weights = shape_functions(layout.kind, 1, child_corners)
        children.append(
            replace(
                layout,
                nodes=_weights_of_nodes(layout, child_corners) @ layout.nodes,
                walls=np.where(is_inner_facet, NONE, layout.walls),
                marks=np.where(is_inner_facet, NONE, layout.marks),
                corners=weights @ layout.corners,
            )
        )
        parent_vertices.append(np.where(weights > 0, layout.cells[:, None], NONE))

    # A new vertex is known by the old ones that it lies amid. NONE fills the rest of its row.
    amid = np.sort(np.concatenate(parent_vertices), axis=2)
    cells = row_numbers(amid + 1)
    amid_classes = np.r_[layout.classes, NONE][amid]
    classes = np.zeros(cells.max() + 1, int)
    classes[cells] = row_numbers(np.sort(amid_classes, axis=2) + 1)
    return replace(Layout.joined(*children), cells=cells, classes=classes)


def elevated(layout: Layout) -> Layout:
    """Return the same cells with a geometry of degree 2 or more, which can be curved."""
    return layout if layout.degree > 1 else layout.quadratic()


def _part_at_first_end(
    layout: Layout, ends: np.ndarray, shares: np.ndarray, new_vertices: np.ndarray
) -> Layout:
    """Split one edge of each simplex, and return the part that has the edge's first end.

    ends: the two corners of the edge, as (cell, 2). The cell's new vertex replaces the second.
    shares: by cell, how far the new vertex lies on the way from the first to the second.
    """
    rows = np.arange(len(layout))
    kept, replaced = ends.T
    corner_count = layout.cells.shape[1]
    cells = layout.cells.copy()
    cells[rows, replaced] = new_vertices

    # The facet opposite the kept corner is the new one, which lies inside the old cell.
    facets = entities(layout.kind, FACETS)
    opposite = np.array([(facets != k).all(axis=1).argmax() for k in range(corner_count)])
    walls = layout.walls.copy()
    walls[rows, opposite[kept]] = NONE
    marks = layout.marks.copy()
    marks[rows, opposite[kept]] = NONE

    # The new corners are combinations of the old ones, as (cell, new corner, old corner).
    corner_weights = np.tile(np.eye(corner_count), (len(layout), 1, 1))
    corner_weights[rows, replaced, replaced] = shares
    corner_weights[rows, replaced, kept] = 1 - shares
    if layout.degree == 1:
        node_weights = corner_weights
    else:
        node_weights = _weights_of_nodes(layout, corner_weights @ reference_corners(layout.kind))
    return replace(
        layout,
        cells=cells,
        walls=walls,
        marks=marks,
        nodes=node_weights @ layout.nodes,
        corners=corner_weights @ layout.corners,
    )


def _weights_of_nodes(layout: Layout, child_corners: np.ndarray) -> np.ndarray:
    """Return a child's nodes as combinations of its parent's, as (…, child's node, parent's node).

    `child_corners` (…, corner, axis) are the child's vertices in the parent's reference cell.
    """
    child_nodes = shape_functions(layout.kind, 1, layout.element.points) @ child_corners
    return shape_functions(layout.kind, layout.degree, child_nodes)
