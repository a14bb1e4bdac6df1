"""Putting faces on a surface: cells are refined until it is nearly flat in each, and then split."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import basix
import numpy as np

from ...base import notices
from ...base.errors import InputError
from ..layout import FLAT, NONE, Layout, entities, geometry_element
from ..splitting import Edges, bisected, split
from .function import Function

type LevelSet = Callable[[np.ndarray], np.ndarray]

_BEND = {2: 0.07, 3: 0.11}
"""How far a function may leave its chord in a cell, over its change across it. A circle then has
about 20 edges. In 3D, where each halving costs more, a sphere has about 12 round its girth."""
_HIDDEN = 4.0
"""A function may hide a feature where its bounds are so many times as far apart as its samples."""
_FINEST = {2: 2.0**-12, 3: 2.0**-7}
"""Of the box's diagonal. A corner that is none of the formula's is followed no further."""
_SNAP = 0.35
"""A vertex within this share of an edge from the surface moves onto it, and leaves no sliver."""
_SQUEEZE = 0.25
"""The share of its volume that such moves must leave each cell."""
_CLOSE, _PROBES = 0.1, 32
"""Surfaces within this share of an edge bound a thin layer. About so many edges are looked at."""
ON = 1e-9
"""Of a function's change along an edge. A vertex with less lies on the surface."""


def resolved(layout: Layout, surface: Function, most: float, coarseness: float) -> Layout:
    """With no feature of the surface within a cell, which may bend `coarseness` times more there
    than usual. It raises if that takes over `most` cells."""
    d, cell = layout.dimension, basix.CellType[layout.kind]
    points = basix.create_lattice(cell, 4, basix.LatticeType.equispaced, True)
    chords = geometry_element(layout.kind, 1).tabulate(0, points)[0, :, :, 0]
    finest = max(_FINEST[d] * np.linalg.norm(np.ptp(layout.x, axis=0)), surface.pixel())
    settled = 0  # the vertices from here on are new
    while True:
        recent = np.flatnonzero((layout.cells.max(axis=1) >= settled) & (layout.diameters > finest))
        part = layout.rows(recent)
        x = part.at(points)
        values, corners = surface(x), surface(part.nodes[:, : d + 1])
        low, high = surface.bounds(x.min(axis=1), x.max(axis=1))
        reach = np.ptp(x, axis=1)
        least, most_around = surface.bounds(x.min(axis=1) - reach, x.max(axis=1) + reach)
        with np.errstate(invalid="ignore"):
            bend, spread = np.abs(values - corners @ chords.T).max(axis=1), np.ptp(values, axis=1)
            near = np.abs(values).min(axis=1) <= np.maximum(bend, ON * spread)
            # A function of an angle bends in cells of any size about the origin.
            near &= (least <= 0) & (most_around >= 0)
            near |= (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
            hidden = (low < 0) & (high > 0) & (high - low > _HIDDEN * 2 ** (d - 1) * spread)
            allowed = coarseness * _BEND[d] * spread + surface.roughness()
            marked = recent[(near & (bend > allowed)) | hidden]
        if not len(marked):
            return layout
        if len(layout) + len(marked) > most:
            raise InputError(
                f"The shape is finer than max_unknowns allows, as near "
                f"{notices.place(layout.nodes[marked[0]].mean(axis=0))}. Raise that, or smooth or "
                "simplify the shape."
            )
        settled = len(layout.classes)
        layout = bisected(layout, np.isin(np.arange(len(layout)), marked))


def cutting_order(layout: Layout, surfaces: Sequence[Function]) -> np.ndarray:
    """The marks of the surfaces, in an order in which none has to be cut through a thin layer.

    The straight cells of such a layer stray far beyond it. So the surfaces that have no close
    neighbour come first, and a stack of layers is cut from its middle outwards.
    """
    if len(surfaces) < 3:
        return np.arange(len(surfaces))
    edges, probes = Edges(layout), []
    for surface in surfaces:
        shares = _roots(layout, edges, surface, signs_at_vertices(layout, edges, surface))
        crossed = np.flatnonzero(shares)
        crossed = crossed[:: len(crossed) // _PROBES + 1]
        x = layout.x[edges.ends[crossed, 0]] + shares[crossed, None] * edges.vectors[crossed]
        slopes = surface.gradient(x, 1e-5 * edges.lengths[crossed])
        scales = _CLOSE * edges.lengths[crossed] / np.linalg.norm(slopes, axis=1).clip(1e-300)
        probes.append(x + np.multiply.outer([-1, 0, 1], scales[:, None] * slopes))
    owners = np.repeat(np.arange(len(surfaces)), [own.shape[1] for own in probes])
    places, neighbours = np.concatenate(probes, axis=1), np.zeros((2, len(owners)))
    for mark, surface in enumerate(surfaces):
        neighbours += np.diff(surface(places) < 0, axis=0) & (owners != mark)
    counts = np.bincount(owners, minlength=len(surfaces)).clip(1)
    # A neighbour counts if it runs along a quarter of the surface, and does not just cross it.
    fewer, more = (
        np.ceil(np.bincount(owners, own, len(surfaces)) / counts - 0.25)
        for own in np.sort(neighbours, axis=0)
    )
    return np.lexsort([-fewer, more > 0])


def signs_at_vertices(layout: Layout, edges: Edges, level: LevelSet) -> np.ndarray:
    """0 for those on the surface."""
    values = np.nan_to_num(level(layout.x), nan=1.0)
    changes = np.zeros(len(values))
    np.maximum.at(changes, edges.ends, np.abs(np.diff(values[edges.ends], axis=1)))
    return np.sign(values) * (np.abs(values) > ON * changes)


def cut(layout: Layout, level: LevelSet, mark: int) -> tuple[Layout, np.ndarray]:
    """With faces where `level` changes its sign, which get this `mark`. Also, by cell, whether it
    is on the negative side."""
    edges = Edges(layout)
    signs = signs_at_vertices(layout, edges, level)
    shares = _roots(layout, edges, level, signs)
    layout, signs = snapped(layout, edges, shares, signs)
    edges = Edges(layout)
    shares = _roots(layout, edges, level, signs)
    own = shares > 0
    # A periodic side takes over its partner's vertices.
    layout = split(layout, edges, np.where(own, shares, edges.shared(shares)))
    taken = np.flatnonzero(edges.shared(shares))
    signs = np.r_[signs, np.where(own[taken], 0, np.sign(signs[edges.ends[taken]].sum(axis=1)))]

    corners = signs[layout.cells]
    sides = np.sign(corners.sum(axis=1))
    sides[sides == 0] = np.where(level(layout.nodes[sides == 0].mean(axis=1)) < 0, -1, 1)
    beyond = layout.neighbours()
    on = (corners[:, entities(layout.kind, -2)] == 0).all(axis=2) & (layout.marks != FLAT)
    marks = np.where(on & (beyond != NONE) & (sides[:, None] != sides[beyond]), mark, layout.marks)
    return replace(layout, marks=marks), sides < 0


def normals(layout: Layout, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells and the numbers of the `chosen` facets, and the unit normals of their vertices."""
    cells, facets = np.nonzero(chosen)
    x = layout.nodes[cells[:, None], entities(layout.kind, -2)[facets]]
    tangents = x[:, 1:] - x[:, :1]
    match layout.dimension:
        case 1:
            vectors = np.ones((len(cells), 1))
        case 2:
            vectors = tangents[:, 0, ::-1] * [1, -1]
        case _:
            vectors = np.cross(tangents[:, 0], tangents[:, 1])
    return cells, facets, vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _roots(layout: Layout, edges: Edges, level: LevelSet, signs: np.ndarray) -> np.ndarray:
    """By edge, the share of the way at which the sign changes, or 0."""
    crossed, shares = np.flatnonzero(signs[edges.ends].prod(axis=1) < 0), np.zeros(len(edges))
    ends = edges.ends[crossed]
    owners = np.zeros(len(edges), int)
    owners[edges.of_cells] = np.arange(len(layout))[:, None]
    part = layout.rows(owners[crossed])
    corners = basix.geometry(basix.CellType[layout.kind])
    first, last = (corners[(part.cells == end[:, None]).argmax(axis=1)] for end in ends.T)
    low, width = np.zeros(len(crossed)), 1.0
    while width > 1e-15 and len(crossed):
        width /= 2
        table = layout.element.tabulate(0, first + (low + width)[:, None] * (last - first))
        x = np.einsum("ca,cad->cd", table[0, :, :, 0], part.nodes)
        low += width * (np.where(level(x) < 0, -1, 1) == signs[ends[:, 0]])
    shares[crossed] = low.clip(ON, 1 - ON)
    return shares


def snapped(
    layout: Layout, edges: Edges, shares: np.ndarray, signs: np.ndarray
) -> tuple[Layout, np.ndarray]:
    """A vertex moves along an edge that lies in all walls and surfaces that it is on."""
    if layout.degree > 1:
        return layout, signs
    facets, count = entities(layout.kind, -2), len(signs)
    free = np.repeat(shares[:, None] > 0, 2, axis=1)
    free &= (np.bincount(layout.classes)[layout.classes] == 1)[edges.ends]
    cells, numbers, vectors = normals(layout, (layout.walls != NONE) | (layout.marks == FLAT))
    held = np.zeros((count, layout.dimension, layout.dimension))
    products = vectors[:, None, :, None] * vectors[:, None, None]
    np.add.at(held, layout.cells[cells[:, None], facets[numbers]], products)
    along = edges.vectors / edges.lengths[:, None]
    free &= np.einsum("ed,esdf,ef->es", along, held[edges.ends], along) < ON
    for mark in np.unique(layout.marks[layout.marks >= 0]):
        cells, numbers = np.nonzero(layout.marks == mark)
        vertices = layout.cells[cells[:, None], facets[numbers]]
        within = np.isin(
            np.arange(len(edges)), edges.find(np.stack([vertices, np.roll(vertices, 1, 1)], -1))
        )
        free &= within[:, None] | ~np.isin(edges.ends, vertices)
    free &= ~_are_alone(layout, signs)[edges.ends]

    ways = np.c_[shares, shares - 1]
    edge, side = np.nonzero(free & (np.abs(ways) < _SNAP))
    moves = ways[edge, side, None] * edges.vectors[edge]
    order = np.argsort(
        -np.round(np.linalg.norm(moves, axis=1) / edges.lengths.max(), 9), kind="stable"
    )
    shifts = np.zeros(layout.x.shape)
    shifts[edges.ends[edge, side][order]] = moves[order]  # the shortest is written last
    centre = np.full((1, layout.dimension), 0.25)
    before = layout.determinants(centre)[:, 0]
    while True:
        sizes = np.linalg.norm(shifts, axis=1)
        moved, on = (
            replace(layout, nodes=layout.nodes + shifts[layout.cells]),
            (sizes > 0) | (signs == 0),
        )
        spoilt = (moved.determinants(centre)[:, 0] / before < _SQUEEZE) | on[layout.cells].all(
            axis=1
        )
        suspects = layout.cells[spoilt & sizes[layout.cells].any(axis=1)]
        if not len(suspects):
            return moved, signs * ~on
        shifts[suspects[np.arange(len(suspects)), sizes[suspects].argmax(axis=1)]] = 0


def _are_alone(layout: Layout, signs: np.ndarray) -> np.ndarray:
    """By vertex, whether all of its neighbours in a wall or a surface have the opposite sign. It
    then alone shows where the two cross, and moving it would close the gap that they leave."""
    cells, facets = np.nonzero((layout.walls != NONE) | (layout.marks != NONE))
    vertices = layout.cells[cells[:, None], entities(layout.kind, -2)[facets]]
    ends = np.stack([vertices, np.roll(vertices, 1, axis=1)], axis=-1).reshape(-1, 2)
    alone = np.zeros(len(signs), bool)
    alone[ends] = True
    alone[ends[signs[ends].prod(axis=1) >= 0]] = False
    return alone
