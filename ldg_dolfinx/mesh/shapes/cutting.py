"""Putting faces on a surface, by splitting the edges that cross it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..cell_types import FACETS, reference_corners
from ..layout import FLAT, Layout, between, entities
from ..splitting import Edges, split
from .function import GRADIENT_STEP, TINY, SpatialFunction
from .snapping import snapped

type LevelSet = Callable[[np.ndarray], np.ndarray]
"""A function of points (…, axis) that changes its sign on a surface."""

ON_SURFACE = 1e-9
"""A vertex is on a surface if the function is at most this share of its change along an edge."""
_ROOT_PRECISION = 1e-15
"""The bisection for a root ends at this share of its edge."""
_THIN_LAYER = 0.1
"""Two surfaces bound a thin layer where they are within this share of an edge of each other."""
_PROBES = 32
"""To find such layers, each surface is looked at on at most about so many edges."""
_ALONGSIDE = 0.25
"""A surface must have a neighbour at more than this share of its probes. Less is a crossing."""


def cut(layout: Layout, level: LevelSet, mark: int) -> tuple[Layout, np.ndarray]:
    """Put faces with this `mark` where `level` changes its sign, in a layout of simplices.

    Return the new layout, and for each of its cells whether it is on the negative side.
    """
    edges = Edges(layout)
    signs = signs_at_vertices(layout, edges, level)
    layout, signs = snapped(layout, edges, _roots(layout, edges, level, signs), signs)
    layout, signs = _split_at_roots(layout, level, signs)

    corner_signs = signs[layout.cells]
    sides = np.sign(corner_signs.sum(axis=1))
    is_undecided = sides == 0
    sides[is_undecided] = np.where(level(layout.nodes[is_undecided].mean(axis=1)) < 0, -1, 1)

    is_in_surface = (corner_signs[:, entities(layout.kind, FACETS)] == 0).all(axis=2)
    gets_mark = is_in_surface & between(sides, layout.neighbours()) & (layout.marks != FLAT)
    return replace(layout, marks=np.where(gets_mark, mark, layout.marks)), sides < 0


def cutting_order(layout: Layout, surfaces: Sequence[SpatialFunction]) -> np.ndarray:
    """Sort the marks of the surfaces so that none has to be cut through a thin layer.

    The straight cells of such a layer stray far beyond it. So the surfaces that have no close
    neighbour come first, and a stack of layers is cut from its middle outwards.
    """
    count = len(surfaces)
    if count < 3:
        return np.arange(count)
    edges = Edges(layout)
    probes_by_surface = [_probes_across(layout, edges, surface) for surface in surfaces]
    probes = np.concatenate(probes_by_surface, axis=1)
    owners = np.repeat(np.arange(count), [points.shape[1] for points in probes_by_surface])

    # The number of other surfaces that pass close by, as (side of the probe's surface, probe).
    neighbours = np.zeros((2, len(owners)))
    for mark, surface in enumerate(surfaces):
        changes_sign = np.diff(surface(probes) < 0, axis=0)
        neighbours += changes_sign & (owners != mark)
    probe_counts = np.bincount(owners, minlength=count).clip(1)

    def usual_number(by_probe: np.ndarray) -> np.ndarray:
        means = np.bincount(owners, by_probe, count) / probe_counts
        return np.ceil(means - _ALONGSIDE)

    has_neighbours = usual_number(neighbours.max(axis=0)) > 0
    depth_in_stack = usual_number(neighbours.min(axis=0))
    return np.lexsort([-depth_in_stack, has_neighbours])  # the last key comes first


def values_at_vertices(layout: Layout, level: LevelSet) -> np.ndarray:
    """Evaluate the level by vertex. It counts as positive where it has no value."""
    return np.nan_to_num(level(layout.x), nan=1.0)


def signs_at_vertices(layout: Layout, edges: Edges, level: LevelSet) -> np.ndarray:
    """Return by vertex the sign of the level, or 0 for a vertex on the surface."""
    values = values_at_vertices(layout, level)
    largest_changes = np.zeros(len(values))
    np.maximum.at(largest_changes, edges.ends, np.abs(np.diff(values[edges.ends], axis=1)))
    return np.where(np.abs(values) > ON_SURFACE * largest_changes, np.sign(values), 0)


def _split_at_roots(
    layout: Layout, level: LevelSet, signs: np.ndarray
) -> tuple[Layout, np.ndarray]:
    """Split the edges whose ends have opposite `signs`, and extend those to the new vertices."""
    edges = Edges(layout)
    shares = _roots(layout, edges, level, signs)
    is_crossed = shares > 0
    # A periodic side takes over its partner's new vertices, even where the surface does not cross.
    partner_shares = edges.max_across_periods(shares)
    layout = split(layout, edges, np.where(is_crossed, shares, partner_shares))
    split_edges = np.flatnonzero(partner_shares)
    sign_of_ends = np.sign(signs[edges.ends[split_edges]].sum(axis=1))
    return layout, np.r_[signs, np.where(is_crossed[split_edges], 0, sign_of_ends)]


def _roots(layout: Layout, edges: Edges, level: LevelSet, signs: np.ndarray) -> np.ndarray:
    """Return by edge the share of the way at which the sign changes, or 0 if it does not.

    The bisection runs in the reference cell, so that it follows a curved edge.
    """
    shares = np.zeros(len(edges))
    crossed = np.flatnonzero(signs[edges.ends].prod(axis=1) < 0)
    if not len(crossed):
        return shares
    first_vertex, last_vertex = edges.ends[crossed].T
    cell_of_edge = np.zeros(len(edges), int)
    cell_of_edge[edges.of_cells] = np.arange(len(layout))[:, None]
    owners = layout.rows(cell_of_edge[crossed])
    corners = reference_corners(layout.kind)
    start = corners[(owners.cells == first_vertex[:, None]).argmax(axis=1)]
    end = corners[(owners.cells == last_vertex[:, None]).argmax(axis=1)]

    low = np.zeros(len(crossed))
    width = 1.0
    while width > _ROOT_PRECISION:
        width /= 2
        middle = low + width
        table = layout.element.tabulate(0, start + middle[:, None] * (end - start))[0, :, :, 0]
        x = np.einsum("ca,cad->cd", table, owners.nodes)
        has_first_sign = np.where(level(x) < 0, -1, 1) == signs[first_vertex]
        low = np.where(has_first_sign, middle, low)
    shares[crossed] = low.clip(ON_SURFACE, 1 - ON_SURFACE)  # a new vertex must be no old one
    return shares


def _probes_across(layout: Layout, edges: Edges, surface: SpatialFunction) -> np.ndarray:
    """Return some points of the surface with one on either side of each, as (3, probe, axis).

    The first is on the negative side, and the second on the surface.
    """
    shares = _roots(layout, edges, surface, signs_at_vertices(layout, edges, surface))
    crossed = np.flatnonzero(shares)
    stride = len(crossed) // _PROBES + 1
    crossed = crossed[::stride]
    lengths = edges.lengths[crossed]
    x = layout.x[edges.ends[crossed, 0]] + shares[crossed, None] * edges.vectors[crossed]
    gradients = surface.gradient(x, GRADIENT_STEP * lengths)
    scales = _THIN_LAYER * lengths / np.linalg.norm(gradients, axis=1).clip(TINY)
    return x + np.multiply.outer([-1, 0, 1], scales[:, None] * gradients)
