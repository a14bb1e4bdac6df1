"""Dividing a layout's cells so that they stay conforming, across periodic sides too."""

from dataclasses import replace

import basix
import numpy as np

from .layout import NONE, Layout, entities, geometry_element, numbered


class Edges:
    """Of a layout of simplices.

    ends: each edge's vertices, the one of the lower class first.
    of_cells: by cell, its edges.
    ranks: the same for edges that a period joins, and the higher the longer.
    """

    def __init__(self, layout: Layout) -> None:
        self._count, pairs = len(layout.classes), layout.cells[:, entities(layout.kind, 1)]
        self._keys, self.of_cells = np.unique(self._key(pairs, self._count), return_inverse=True)
        ends = np.column_stack(np.divmod(self._keys, self._count))
        classes = layout.classes[ends]
        self.ends = np.take_along_axis(ends, classes.argsort(axis=1), axis=1)
        self.vectors = layout.x[self.ends[:, 1]] - layout.x[self.ends[:, 0]]
        self.lengths = np.linalg.norm(self.vectors, axis=1)
        joined = numbered(np.sort(classes, axis=1))
        longest = np.zeros(joined.max() + 1)
        longest[joined] = self.lengths
        # Round-off must not choose among equal edges.
        order = np.argsort(np.rint(1e6 * np.log(longest / longest.max())), kind="stable")
        self.ranks = np.argsort(order)[joined]

    def __len__(self) -> int:
        return len(self.ends)

    def find(self, pairs: np.ndarray) -> np.ndarray:
        """The edges with these vertices. One that has a newer vertex gets NONE."""
        keys = self._key(pairs, self._count)
        places = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
        return np.where(
            (self._keys[places] == keys) & (pairs.max(axis=-1) < self._count), places, NONE
        )

    def shared(self, values: np.ndarray) -> np.ndarray:
        """The largest of the values of edges that a period joins."""
        largest = np.zeros(self.ranks.max() + 1, values.dtype)
        np.maximum.at(largest, self.ranks, values)
        return largest[self.ranks]

    @staticmethod
    def _key(pairs: np.ndarray, count: int) -> np.ndarray:
        return pairs.min(axis=-1) * count + pairs.max(axis=-1)


def split(layout: Layout, edges: Edges, shares: np.ndarray) -> Layout:
    """With a new vertex at that share of the way along each edge whose share is not 0.

    Each cell is halved across these edges from the longest down, and so is each of its faces, from
    either side. The new vertices follow the old ones, in the order of their edges.
    """
    chosen, count = np.flatnonzero(shares), len(layout.classes)
    vertices = np.full(len(edges), NONE)
    vertices[chosen] = count + np.arange(len(chosen))
    classes = count + np.unique(edges.ranks[chosen], return_inverse=True)[1]
    rest, done = replace(layout, classes=np.r_[layout.classes, classes]), []
    local, urgency = entities(layout.kind, 1), np.r_[np.where(shares > 0, edges.ranks, -1), -1]
    while len(rest):
        own = edges.find(rest.cells[:, local])
        first = urgency[own].argmax(axis=1)
        edge = own[np.arange(len(rest)), first]
        due = urgency[edge] >= 0
        done.append(rest.rows(~due))
        rest, edge, ends = rest.rows(due), edge[due], local[first[due]]
        backwards = rest.cells[np.arange(len(rest)), ends[:, 0]] != edges.ends[edge, 0]
        ends = np.where(backwards[:, None], ends[:, ::-1], ends)
        lower = _part(rest, ends, shares[edge], vertices[edge])
        rest = lower.joined(_part(rest, ends[:, ::-1], 1 - shares[edge], vertices[edge]))
    return done[0].joined(*done[1:])


def bisected(layout: Layout, marked: np.ndarray) -> Layout:
    """With the `marked` simplices halved across their longest edges, and as many others as that
    takes. A cell's longest edge is always split first, which keeps the angles from shrinking."""
    edges = Edges(layout)
    own = edges.of_cells
    longest = own[np.arange(len(own)), edges.ranks[own].argmax(axis=1)]
    chosen = np.zeros(len(edges), bool)
    while not chosen[longest[marked]].all():
        chosen[longest[marked]] = True
        chosen = edges.shared(chosen)
        marked = chosen[own].any(axis=1)
    return split(layout, edges, chosen / 2)


def quartered(layout: Layout) -> Layout:
    """With each quadrilateral or hexahedron halved along all of its axes."""
    cell, parts = basix.CellType[layout.kind], []
    corners, facets = basix.geometry(cell), entities(layout.kind, -2)
    for corner in range(len(corners)):
        places = (corners + corners[corner]) / 2
        inner = ~(facets == corner).any(axis=1)
        nodes = _table(
            layout.kind, layout.degree, _table(layout.kind, 1, layout.element.points) @ places
        )
        shares = _table(layout.kind, 1, places)
        parts.append(
            replace(
                layout,
                cells=np.sort(np.where(shares > 0, layout.cells[:, None], NONE), axis=2),
                nodes=nodes @ layout.nodes,
                walls=np.where(inner, NONE, layout.walls),
                marks=np.where(inner, NONE, layout.marks),
                corners=shares @ layout.corners,
            )
        )
    whole = parts[0].joined(*parts[1:])  # so far, a vertex is the list of those around it
    cells, joined = numbered(whole.cells + 1), np.r_[layout.classes, NONE][whole.cells]
    classes = np.zeros(cells.max() + 1, int)
    classes[cells] = numbered(np.sort(joined, axis=2) + 1)
    return replace(whole, cells=cells, classes=classes)


def elevated(layout: Layout) -> Layout:
    """The same cells, with a geometry that can be curved."""
    if layout.degree > 1:
        return layout
    return replace(layout, degree=2, nodes=layout.at(geometry_element(layout.kind, 2).points))


def _part(layout: Layout, ends: np.ndarray, shares: np.ndarray, vertices: np.ndarray) -> Layout:
    """Of each cell, the side of the first of its `ends`. A new vertex replaces the second."""
    rows, (kept, lost) = np.arange(len(layout)), ends.T
    cells, walls, marks = layout.cells.copy(), layout.walls.copy(), layout.marks.copy()
    cells[rows, lost] = vertices
    facets = entities(layout.kind, -2)
    opposite = np.array([(facets != k).all(axis=1).argmax() for k in range(cells.shape[1])])
    walls[rows, opposite[kept]] = marks[rows, opposite[kept]] = NONE
    mixtures = np.tile(np.eye(cells.shape[1]), (len(cells), 1, 1))
    mixtures[rows, lost, lost], mixtures[rows, lost, kept] = shares, 1 - shares
    table = mixtures
    if layout.degree > 1:
        places = mixtures @ basix.geometry(basix.CellType[layout.kind])
        table = _table(
            layout.kind, layout.degree, _table(layout.kind, 1, layout.element.points) @ places
        )
    changed = {"nodes": table @ layout.nodes, "corners": mixtures @ layout.corners}
    return replace(layout, cells=cells, walls=walls, marks=marks, **changed)


def _table(kind: str, degree: int, points: np.ndarray) -> np.ndarray:
    """The geometry's basis at reference points (…, axis), as (…, node)."""
    element = geometry_element(kind, degree)
    values = element.tabulate(0, np.ascontiguousarray(points.reshape(-1, points.shape[-1])))
    return values.reshape(*points.shape[:-1], element.dim)
