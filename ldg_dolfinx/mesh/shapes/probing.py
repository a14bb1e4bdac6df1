"""Finding where formulas change, from their truth values alone: across facets, and in boxes."""

import itertools
from collections.abc import Iterable, Sequence
from functools import reduce

import basix
import numpy as np

from ..layout import Layout, entities
from .function import Function

_RUNGS = 2.0 ** -np.r_[36:20:-4, 20:0:-1]
"""Of a facet's reach: the distances at which a change is looked for. They double,
so that no layer is stepped over that is thicker than its distance."""
_BISECTIONS = 8
_SECTIONS, _PARTS = 12, 6
"""How often the doubtful stretches of a line are divided, and into how many parts."""
_THINNEST = 1e-8
"""A line's width over its length. Without one, it would pass where two parts only touch."""
_SLEEVE = 0.2
"""Of a facet's reach. A change that is closer to one of its samples is the facet's own."""
_BEAM, _DEPTH = 1024, 30
"""The most boxes of one size that are searched, and how often they are halved."""


class Labels:
    """A number for each combination of the values of some tests.

    pixel: the spacing of their images, or 0.
    """

    def __init__(self, tests: Sequence[Function]) -> None:
        self._tests, self._codes = tests, np.random.PCG64(0).random_raw(len(tests))
        self.pixel = max(test.pixel() for test in tests)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """At places (…, axis)."""
        return self.of(test(x) for test in self._tests)

    def of(self, values: Iterable[np.ndarray]) -> np.ndarray:
        """For these values of each test."""
        codes = (code * (own > 0) for own, code in zip(values, self._codes, strict=True))
        return reduce(np.bitwise_xor, codes)

    def may_change(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Within boxes, by interval arithmetic."""
        doubt = np.zeros(len(low), bool)
        for test in self._tests:
            doubt |= np.not_equal(*test.bounds(low, high))
        return doubt

    def stay(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether interval arithmetic proves that they do not change along straight lines."""
        proved, first, rows = np.ones(len(start), bool), self(start), np.arange(len(start))
        step = end - start
        widths = _THINNEST * np.linalg.norm(step, axis=1, keepdims=True)
        for _ in range(_SECTIONS):
            step = step / _PARTS
            start = start[:, None] + np.arange(_PARTS)[:, None] * step[rows, None]
            start, rows = start.reshape(-1, step.shape[1]), rows.repeat(_PARTS)
            end = start + step[rows]
            proved[rows[self(end) != first[rows]]] = False
            low, high = np.minimum(start, end), np.maximum(start, end)
            doubt = self.may_change(low - widths[rows], high + widths[rows])
            proved &= np.bincount(rows[doubt], minlength=len(proved)) <= _PARTS**2
            start, rows = start[doubt & proved[rows]], rows[doubt & proved[rows]]
            if not len(rows):
                break
        proved[rows] = False
        return proved


class Border:
    """The `chosen` facets of a layout. Arrays have a row for each.

    reach: how far from it the true border is sought: its cell's diameter, or else the `least`.
    x, normals, weights: a quadrature, with the normals that point out of the `cells`.
    samples: a lattice of places, which includes the rim.
    """

    def __init__(self, layout: Layout, chosen: np.ndarray, least: float) -> None:
        self.cells, self.facets = np.nonzero(chosen)
        self.reach, d = layout.diameters[self.cells].clip(least), layout.dimension
        corners = basix.geometry(basix.CellType[layout.kind])
        points, weights, lattice = _facet_rules(layout.kind)
        self.x, self.normals = np.zeros((2, len(self.cells), len(points), d))
        self.samples = np.zeros((len(self.cells), len(lattice), d))
        for number, facet in enumerate(corners[entities(layout.kind, -2)]):
            rows = self.facets == number
            part, tangents = layout.rows(self.cells[rows]), facet[1:d] - facet[0]
            places = facet[0] + points @ tangents
            self.x[rows] = part.at(places)
            self.samples[rows] = part.at(facet[0] + lattice @ tangents)
            slopes = layout.element.tabulate(1, places)[1:, :, :, 0].swapaxes(0, 1)
            outward = facet.mean(axis=0) - corners.mean(axis=0)
            frames = np.r_[tangents, [outward]] @ slopes @ part.nodes[:, None]
            self.normals[rows] = _normals(frames)
        areas = np.linalg.norm(self.normals, axis=2).clip(1e-300)
        self.normals /= areas[..., None]
        self.weights, self.centres = areas * weights, self.x.mean(axis=1)

    def offsets(self, labels: Labels, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far out from each point the label of its cell ends, and a place just within that end.

        `own` has the label of each cell of the layout. An offset is infinite where no end is in
        reach.
        """
        x, count = self.x.reshape(-1, self.x.shape[2]), self.x.shape[1]
        wanted, reach = own[self.cells].repeat(count), self.reach.repeat(count)
        within = labels(x) == wanted
        signed = np.where(within, reach, -reach)
        steps = self.normals.reshape(x.shape) * signed[:, None]

        def has_changed(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return (labels(x[rows] + shares[:, None] * steps[rows]) == wanted[rows]) != within[rows]

        near, far, rows = np.zeros(len(x)), np.full(len(x), np.inf), np.arange(len(x))
        for rung in _RUNGS:
            changed = has_changed(rows, np.full(len(rows), rung))
            far[rows[changed]], rows = rung, rows[~changed]
            near[rows] = rung
        rows = np.flatnonzero(np.isfinite(far))
        for _ in range(_BISECTIONS):
            middle = (near[rows] + far[rows]) / 2
            changed = has_changed(rows, middle)
            far[rows[changed]], near[rows[~changed]] = middle[changed], middle[~changed]
        # A test that changes on this very wall must not be left to round-off.
        shares = np.where(within, near - _RUNGS[0], far + _RUNGS[0])
        inner = x + np.where(np.isfinite(far), shares, 0)[:, None] * steps
        return (far * signed).reshape(self.weights.shape), inner.reshape(self.x.shape)


def missed_borders(
    labels: Labels,
    bounds: np.ndarray,
    borders: Sequence[Border],
    within: Layout | None = None,
) -> np.ndarray:
    """Places (point, axis) where the labels change, far from the `borders` and `within` a layout.

    Boxes that interval arithmetic cannot decide are halved, those furthest from the borders first.
    """
    d, sleeves = bounds.shape[1], _Sleeves(borders, labels.pixel)
    octants = np.array(list(itertools.product((-0.5, 0.5), repeat=d)))
    centres, half = bounds.mean(axis=0, keepdims=True), np.ptp(bounds, axis=0) / 2
    for _ in range(_DEPTH):
        centres, half = (centres[:, None] + octants * half).reshape(-1, d), half / 2
        centres = centres[labels.may_change(centres - half, centres + half)]
        clearances = sleeves.clearances(centres) / np.linalg.norm(half)
        samples = labels(centres[:, None] + 1.5 * octants * half)
        strays = (clearances > 1) & (samples != samples[:, :1]).any(axis=1)
        places = centres[strays]
        if len(places := places[_are_within(within, places)] if within else places):
            return places
        open_ = np.flatnonzero((clearances > -1) & ~strays)
        centres = centres[open_[np.argsort(-clearances[open_], kind="stable")[:_BEAM]]]
        if not len(centres) or 2 * half.max() < labels.pixel:
            break
    return np.zeros((0, d))


class _Sleeves:
    """The surroundings of some facets, which are the wider the larger a facet is."""

    def __init__(self, borders: Sequence[Border], least: float) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._trees = []
        if borders:
            samples = np.concatenate([border.samples for border in borders])
            widths = _SLEEVE * np.concatenate([border.reach for border in borders])
            floor = max(least, 1e-9 * np.abs(samples).max())
            classes = 2.0 ** np.ceil(np.log2(widths.clip(floor)))
            for width in np.unique(classes):
                places = samples[classes == width].reshape(-1, samples.shape[2])
                self._trees.append((width, KDTree(places, balanced_tree=False)))

    def clearances(self, x: np.ndarray) -> np.ndarray:
        """How far places are outside all sleeves. It is negative within one."""
        found = np.full(len(x), np.inf)
        for width, tree in self._trees:
            found = np.minimum(found, tree.query(x)[0] - width)
        return found


def _are_within(layout: Layout, x: np.ndarray) -> np.ndarray:
    """Whether places lie in one of the nearest simplices, if those are taken as straight."""
    from scipy.spatial import KDTree  # slow to import

    if not len(x):
        return np.zeros(0, bool)
    corners = layout.nodes[:, : layout.dimension + 1]
    nearest = KDTree(corners.mean(axis=1)).query(x, range(1, min(len(layout), 12) + 1))[1]
    first, edges = corners[nearest, 0], corners[nearest, 1:] - corners[nearest, :1]
    shares = np.vecmat(x[:, None] - first, np.linalg.pinv(edges))
    return ((shares >= 0).all(axis=2) & (shares.sum(axis=2) <= 1)).any(axis=1)


def _facet_rules(kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the reference facet, the points and the weights of a quadrature, and a lattice."""
    if kind == "interval":
        return np.zeros((1, 0)), np.ones(1), np.zeros((1, 0))
    facet = basix.cell.subentity_types(basix.CellType[kind])[-2][0]
    points, weights = basix.make_quadrature(facet, 4)
    count = 12 if facet == basix.CellType.interval else 4
    return points, weights, basix.create_lattice(facet, count, basix.LatticeType.equispaced, True)


def _normals(frames: np.ndarray) -> np.ndarray:
    """From a facet's tangents and a vector that points out of it. Their length is the area's."""
    match frames.shape[-1]:
        case 1:
            normals = np.ones(frames.shape[:-1])
        case 2:
            normals = frames[..., 0, ::-1] * [1, -1]
        case _:
            normals = np.cross(frames[..., 0, :], frames[..., 1, :])
    return normals * np.sign(np.vecdot(normals, frames[..., -1, :]))[..., None]
