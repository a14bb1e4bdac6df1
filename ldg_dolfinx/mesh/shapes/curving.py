"""Moving the nodes of marked facets onto their surfaces."""

from collections.abc import Sequence
from dataclasses import replace

import basix
import numpy as np

from ..layout import FLAT, NONE, Layout, entities
from ..splitting import elevated
from .cutting import normals
from .function import Function
from .relaxing import relaxed

_ITERATIONS = 6
_LANDED = 1e-10
"""Of a cell's diameter. One more iteration from such a gap leaves only round-off."""
_FARTHEST = 0.3
"""Of a cell's diameter. A node that would move further has found another part of the surface."""
_STRAIGHT = 1e-9
"""Of a cell's diameter. A smaller move is round-off."""
_EVEN, _CUSP = 0.1, 0.01
"""The share of its mean determinant that a cell's map should keep everywhere, and that which it
must. At the tip of a cusp, an exact map would keep none."""
_SLIDES, _STIFFENING = (0.2, 0.5, 1, 1, 1, 1), 4.0
"""The shares by which the nodes of folded cells give way, and the factor by which those cells get
stiffer each time. Sliding along a surface spoils the fit, so the first steps are short."""
_CANCELLING = 0.75
"""The steps of an image's contour lie on both sides of a wall, so this share of them cancels."""
_RETREATS = (0.98, 0.95, 0.85, 0.7, 0.5, 0.5)
"""What is left of the moves in a cell that still folds, as one at the tip of a cusp must."""


def curved(layout: Layout, surfaces: Sequence[Function]) -> Layout:
    """Of degree 2, unless all surfaces are flat."""
    if not (layout.marks >= 0).any():
        return layout
    found = projected(elevated(layout), surfaces)
    gaps = np.abs(found.nodes - elevated(layout).nodes).max(axis=(1, 2))
    return found if (gaps > _STRAIGHT * layout.diameters).any() else layout


def projected(layout: Layout, surfaces: Sequence[Function]) -> Layout:
    """Each node stays in the walls and planes that it lies in, and no cell folds over."""
    if not (layout.marks >= 0).any():
        return layout
    nodes = Nodes(layout, surfaces)
    shifts = nodes.onto_surfaces(np.zeros((len(nodes.held), layout.dimension)))

    def folded(evenness: float) -> np.ndarray:
        moved = np.flatnonzero(shifts.any(axis=1)[nodes.numbers].any(axis=1))
        return moved[_would_fold(layout.rows(moved), shifts[nodes.numbers[moved]], evenness)]

    stiffness, loose = np.ones(len(layout)), np.zeros(len(shifts), bool)
    if len(cells := folded(_EVEN)):
        # In a thin layer, the nodes between its surfaces mostly suffice, and are far fewer.
        between = np.isin(np.arange(len(shifts)), nodes.numbers[cells])
        shifts = nodes.relaxed(shifts, between & (nodes.surfaces[:, 0] == NONE), stiffness)
    for share in _SLIDES:
        if not len(cells := folded(_CUSP)):
            break
        loose[nodes.numbers[cells]] = True
        stiffness[cells] *= _STIFFENING
        slides = nodes.relaxed(shifts, loose, stiffness) - shifts
        shifts = nodes.onto_surfaces(shifts + share * slides)
    for share in _RETREATS:
        if not len(cells := folded(_CUSP)):
            break
        shifts[nodes.numbers[cells]] *= share
    while len(cells := folded(_CUSP)):
        shifts[nodes.numbers[cells]] = 0
    return replace(layout, nodes=layout.nodes + shifts[nodes.numbers])


def misfits(layout: Layout, surfaces: Sequence[Function]) -> np.ndarray:
    """By cell, about the volume between its marked facets and their surfaces."""
    found, d = np.zeros(len(layout)), layout.dimension
    corners = basix.geometry(basix.CellType[layout.kind])
    for number, facet in enumerate(entities(layout.kind, -2) if surfaces else ()):
        points = (np.eye(d) * 0.6 + 0.4 / d) @ corners[facet]  # between the nodes
        for mark in np.unique(layout.marks[layout.marks[:, number] >= 0, number]):
            cells = np.flatnonzero(layout.marks[:, number] == mark)
            x, sizes = (
                layout.rows(cells).at(points).reshape(-1, d),
                layout.diameters[cells].repeat(d),
            )
            slopes = np.linalg.norm(surfaces[mark].gradient(x, 1e-4 * sizes), axis=1)
            gaps = np.abs(surfaces[mark](x)) / np.maximum(slopes, 1e-300)
            gaps -= _CANCELLING * np.minimum(gaps, surfaces[mark].pixel() / 2)
            volumes = np.fmin(gaps, sizes / 4) * sizes ** (d - 1) / (d - 1) / 2
            found[cells] += volumes.reshape(-1, d).mean(axis=1)
    return found


def landed(
    surfaces: Sequence[Function],
    start: np.ndarray,
    sizes: np.ndarray,
    marks: np.ndarray,
    held: np.ndarray,
) -> np.ndarray:
    """Places (point, axis), moved by Gauss and Newton onto the surfaces of their `marks`.

    `marks` and `held` are as in `Nodes`. `sizes` are those of the cells around.
    """
    x, free = start.copy(), _free(held)
    for _ in range(_ITERATIONS):
        gaps, rows = np.zeros(marks.shape), np.zeros((*marks.shape, x.shape[1]))
        for mark in np.unique(marks[marks != NONE]):
            node, place = np.nonzero(marks == mark)
            slopes = surfaces[mark].gradient(x[node], 1e-5 * sizes[node])
            lengths = np.linalg.norm(slopes, axis=1).clip(1e-300)
            misses = surfaces[mark](x[node])
            gaps[node, place], rows[node, place] = misses / lengths, slopes / lengths[:, None]
        rows = np.nan_to_num(rows) @ free
        # Where surfaces touch each other or a wall, a node takes the way that they share.
        inverse = rows.mT @ np.linalg.inv(rows @ rows.mT + 1e-4 * np.eye(marks.shape[1]))
        x -= np.matvec(inverse, np.nan_to_num(gaps).clip(-sizes[:, None], sizes[:, None]))
        if not (np.abs(gaps) > _LANDED * sizes[:, None]).any():
            break
    return x


class Nodes:
    """A layout's nodes. Those that a period joins are one.

    surfaces: by node, the marks of up to three surfaces that it lies on, or NONE.
    held: by node, a matrix whose range has the normals of the walls and planes that it lies in.
    """

    def __init__(self, layout: Layout, surfaces: Sequence[Function]) -> None:
        self._layout, self._functions, d = layout, surfaces, layout.dimension
        self.numbers = numbers = layout.node_numbers(periodic=True)
        count = numbers.max() + 1
        on_facets = np.array(layout.element.entity_closure_dofs[d - 1])
        self._x, self._sizes = np.zeros((count, d)), np.zeros(count)
        self._x[numbers] = layout.nodes
        np.maximum.at(self._sizes, numbers, layout.diameters[:, None])
        cells, facets = np.nonzero(layout.marks >= 0)
        own = cells[:, None], on_facets[facets]
        self._x[numbers[own]] = layout.nodes[own]
        pairs = np.unique(numbers[own] * len(surfaces) + layout.marks[cells, facets, None])
        nodes, marks = np.divmod(pairs, len(surfaces))
        places = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
        self.surfaces = np.full((count, d), NONE)
        self.surfaces[nodes[places < d], places[places < d]] = marks[places < d]

        cells, facets, vectors = normals(layout, (layout.walls != NONE) | (layout.marks == FLAT))
        self.held = np.zeros((count, d, d))
        products = vectors[:, None, :, None] * vectors[:, None, None]
        np.add.at(self.held, numbers[cells[:, None], on_facets[facets]], products)

    def onto_surfaces(self, shifts: np.ndarray) -> np.ndarray:
        """These shifts, and what then takes each node to its surfaces."""
        chosen = np.flatnonzero(self.surfaces[:, 0] != NONE)
        start, sizes = (self._x + shifts)[chosen], self._sizes[chosen]
        x = landed(self._functions, start, sizes, self.surfaces[chosen], self.held[chosen])
        near, found = np.linalg.norm(x - start, axis=1) < _FARTHEST * sizes, shifts.copy()
        found[chosen[near]] += (x - start)[near]
        return found

    def relaxed(self, shifts: np.ndarray, loose: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """These shifts, after the `loose` nodes have slid within their surfaces and planes."""
        cells = np.flatnonzero(loose[self.numbers].any(axis=1))
        own, numbers = np.unique(self.numbers[cells], return_inverse=True)
        held, marks, x = self.held[own], self.surfaces[own], (self._x + shifts)[own]
        for mark in np.unique(marks[marks != NONE]):
            on = (marks == mark).any(axis=1)
            slopes = np.nan_to_num(
                self._functions[mark].gradient(x[on], 1e-5 * self._sizes[own[on]])
            )
            slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
            held[on] += slopes[:, :, None] * slopes[:, None]
        # A node on several surfaces stays, since they may touch there and part close by.
        slides = loose[own] & ((marks != NONE).sum(axis=1) + self.held[own].any(axis=(1, 2)) < 2)
        free, found = _free(held) * slides[:, None, None], shifts.copy()
        if free.any():
            found[own] += relaxed(
                self._layout.rows(cells), numbers, shifts[own], free, stiffness[cells]
            )
        return found


def _free(held: np.ndarray) -> np.ndarray:
    """The projectors onto the directions that are not `held`."""
    free, some = np.tile(np.eye(held.shape[1]), (len(held), 1, 1)), held.any(axis=(1, 2))
    free[some] -= np.linalg.pinv(held[some], rcond=1e-9, hermitian=True) @ held[some]
    return free


def _would_fold(layout: Layout, shifts: np.ndarray, evenness: float) -> np.ndarray:
    """By cell, whether its least determinant would fall below this share of its mean one. A cell
    that is below that already must not get much worse."""
    cell = basix.CellType[layout.kind]
    points = basix.create_lattice(cell, 3, basix.LatticeType.equispaced, True)
    # Unlike samples, Bernstein coefficients bound a cubic everywhere, and so in all later cells.
    bernstein = np.linalg.inv(
        basix.tabulate_polynomials(basix.PolynomialType.bernstein, cell, 3, points)
    )
    before = layout.determinants(points) @ bernstein
    after = replace(layout, nodes=layout.nodes + shifts).determinants(points) @ bernstein
    mean = before.mean(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        before, after = before / mean, after / mean
    least = np.minimum(evenness, 0.9 * before.min(axis=1))
    return ~(after.min(axis=1) > least * after.mean(axis=1).clip(_CUSP))
