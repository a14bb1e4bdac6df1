"""How often to halve each cell, so that the error falls by a given factor with few new cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...mesh.layout import FLAT, NONE, Layout, entities, numbered
from ...mesh.splitting import bisected

_BLIND = 0.3
"""The weight of the cells' sizes beside the estimates, which never look at what seems smooth."""
_SPREAD = 0.3
"""A cell has at least this share of each neighbour's error, since a front moves on."""
_SINGULAR = 0.08
"""A vertex on a wall or an interface with this share of the error around it may be singular."""
_OUTSTANDING = 3.0
"""It must also have so many times the error of most such vertices."""
_TIE = 0.9
"""Neighbours that share most of their cells have nearly the same error around them."""
_DEEPEST = 3
"""The halvings of a cell's width in one pass. Beyond, its estimate says nothing about its parts."""
_THINNEST = 1e-10
"""Of the coordinates, which leaves six digits for a cell's shape."""
_ONE_PASS = 300.0
"""No cell gets more times narrower in one pass."""
_THRESHOLDS = 2.0 ** -np.arange(0, 60, 0.25)
"""They are few, so that round-off does not choose among cells with equal errors."""


def summed(measures: Sequence[tuple[np.ndarray, float]]) -> np.ndarray:
    """One error for each cell, from several measures of it. Each adds up to its weight."""
    return np.sum([own * (weight / (own.sum() or 1)) for own, weight in measures], axis=0)


def blended(layout: Layout, sums: np.ndarray, order: float, of_sizes: float) -> np.ndarray:
    """Shares that add up to 1, from the cells' errors, their neighbours' and their sizes.

    The weight `of_sizes` is 1, or less if the error is known to arise at a singular point.
    """
    beyond = layout.neighbours(periodic=True)
    sums = np.maximum(sums, _SPREAD * np.r_[sums, 0][beyond].max(axis=1))
    blind = layout.volumes * (layout.diameters / layout.diameters.max()) ** order
    sums += blind * (_BLIND * of_sizes * (sums.sum() or 1) / blind.sum())
    return sums / sums.sum()


def refined(
    layout: Layout,
    shares: np.ndarray,
    order: float,
    gain: float,
    cells: tuple[float, float],
    singular: np.ndarray,
    at_points: float,
) -> Layout:
    """Of simplices, whose errors go with their widths to this `order`. About the least and the most
    `cells` come before the `gain`. Those at the `singular` vertices get `at_points` times narrower
    still. On a line, every cell is halved at least once."""
    d, rate = layout.dimension, order / layout.dimension
    for threshold in shares.max() * _THRESHOLDS:
        wanted = np.ceil(np.log2(shares / threshold) / (1 + rate) + 1e-6).clip(d == 1, _DEEPEST * d)
        count = (2**wanted).sum()
        if threshold < shares.max() and count > cells[1]:
            break
        levels = wanted
        if count >= cells[0] and shares @ 2 ** (-rate * levels) <= 1 / gain:
            break
    deeper = levels + d * np.log2(at_points)
    finer = replace(layout, parents=np.arange(len(layout)))
    thinnest = _THINNEST * np.abs(layout.x).max()
    while True:
        done = np.log2(layout.volumes[finer.parents] / finer.volumes) + 0.5
        near = np.isin(finer.cells, singular).any(axis=1)
        marked = done < np.where(near, deeper[finer.parents], levels[finer.parents])
        if not (marked := marked & (finer.diameters > thinnest)).any():
            return replace(finer, parents=layout.parents[finer.parents])
        finer = bisected(finer, marked)


def is_nearly_thinnest(layout: Layout) -> bool:
    """Whether the next pass could not refine a cell as it might want to. On a line, cells close to
    0 can be as thin as they like."""
    sizes = np.abs(layout.nodes).max(axis=(1, 2))
    sizes = sizes if layout.dimension == 1 else sizes.max()
    return bool((layout.diameters < _ONE_PASS * _THINNEST * sizes).any())


def gain_of(before: Layout, after: Layout, shares: np.ndarray, order: float) -> float:
    """The factor by which a refinement should lower the error, whose `shares` add up to 1."""
    parts = np.bincount(after.parents) / np.bincount(before.parents)
    return float(1 / (np.bincount(before.parents, shares) @ parts ** (-order / before.dimension)))


def left_at(points: np.ndarray, before: Layout, after: Layout) -> float:
    """The largest share of their width that the cells at any of these vertices have kept."""

    def width(layout: Layout, point: int) -> float:
        return layout.diameters[(layout.cells == point).any(axis=1)].max()

    return max((width(after, point) / width(before, point) for point in points), default=0.0)


def singular_points(layout: Layout, shares: np.ndarray) -> np.ndarray:
    """The vertices on walls and interfaces that have far more of the error around them than others.

    There the error falls with the width of the nearest cells alone, whatever the degree.
    """
    if layout.dimension == 1:
        return np.zeros(0, int)
    count, each = len(layout.classes), layout.cells.shape[1]
    around = np.bincount(layout.cells.ravel(), shares.repeat(each), count).round(6)
    touching = np.bincount(layout.cells.ravel(), layout.volumes.repeat(each), count)
    densities = (around / np.maximum(touching, 1e-300) ** 0.5).astype(np.float32)
    highest = np.zeros(count, np.float32)
    np.maximum.at(highest, layout.cells, densities[layout.cells].max(axis=1, keepdims=True))
    on_borders, corners = _on_borders(layout)
    if not len(corners):
        return corners
    least = max(_SINGULAR, _OUTSTANDING * np.median(around[on_borders]))
    return corners[(around[corners] > least) & (densities[corners] >= _TIE * highest[corners])]


def _on_borders(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The vertices on walls and interfaces, and those of them that are not within one smooth part.

    The planes of a layout all have one mark, so any vertex on them may be a corner.
    """
    borders = (layout.marks != NONE) | (layout.neighbours(periodic=True) == NONE)
    vertices = layout.cells[:, entities(layout.kind, -2)][borders]
    parts = numbered(np.column_stack([layout.marks[borders] - FLAT, layout.walls[borders] - NONE]))
    pairs = np.unique(vertices * len(vertices) + parts[:, None])
    on_borders, counts = np.unique(pairs // max(len(vertices), 1), return_counts=True)
    on_planes = vertices[layout.marks[borders] == FLAT]
    return on_borders, np.union1d(on_borders[counts > 1], on_planes)
