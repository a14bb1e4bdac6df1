"""Searching the whole box for a border of the formulas that the mesh lacks."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..layout import Layout
from .labels import Labels
from .probing import ProbedFacets

_HALVINGS = 30
"""How often the boxes are halved at most."""
_MOST_BOXES = 1024
"""The most boxes of one size that are divided further."""
_SAMPLE_OFFSET = 0.75
"""The labels are sampled in a box at this share of the way from its centre to each corner."""
_SLEEVE = 0.2
"""A change within this share of a facet's search radius from its samples is the facet's own."""
_THINNEST_SLEEVE = 1e-9
"""A sleeve is at least this share of the largest coordinate wide, and at least a pixel."""
_NEAREST_CELLS = 12
"""A point is looked for in so many cells, those whose centres are the nearest."""


def missed_borders(
    labels: Labels,
    bounds: np.ndarray,
    borders: Sequence[ProbedFacets],
    within: Layout | None = None,
) -> np.ndarray:
    """Find points (point, axis) where the labels change, far from the mesh's own `borders`.

    The search covers the box whose corners are the `bounds`, but if a layout is given, only points
    `within` its cells count. Boxes that interval arithmetic cannot decide are halved, those
    furthest from the borders first. The search ends at the first size of box that shows a change.
    """
    dimension = bounds.shape[1]
    sleeves = _Sleeves(borders, labels.pixel)
    to_corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
    centres = bounds.mean(axis=0, keepdims=True)
    half_widths = np.ptp(bounds, axis=0) / 2
    for _ in range(_HALVINGS):
        half_widths = half_widths / 2
        centres = (centres[:, None] + to_corners * half_widths).reshape(-1, dimension)
        centres = centres[labels.may_change(centres - half_widths, centres + half_widths)]

        # In units of the boxes' radius, a box is clear of the sleeves above 1, and inside below −1.
        clearances = sleeves.clearances(centres) / np.linalg.norm(half_widths)
        samples = labels(centres[:, None] + _SAMPLE_OFFSET * to_corners * half_widths)
        is_missed = (clearances > 1) & (samples != samples[:, :1]).any(axis=1)
        missed = centres[is_missed]
        if within is not None:
            missed = missed[_are_within(within, missed)]
        if len(missed):
            return missed

        undecided = np.flatnonzero((clearances > -1) & ~is_missed)
        furthest_first = undecided[np.argsort(-clearances[undecided], kind="stable")]
        centres = centres[furthest_first[:_MOST_BOXES]]
        if not len(centres) or 2 * half_widths.max() < labels.pixel:
            break
    return np.zeros((0, dimension))


class _Sleeves:
    """The surroundings of some facets, as balls about their samples. A larger facet has wider ones.

    The widths are rounded up to powers of 2, so that a few search trees hold all the samples.
    """

    def __init__(self, borders: Sequence[ProbedFacets], pixel: float) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._trees: list[tuple[float, KDTree]] = []
        if not borders:
            return
        samples = np.concatenate([border.samples for border in borders])
        widths = _SLEEVE * np.concatenate([border.search_radii for border in borders])
        least_width = max(pixel, _THINNEST_SLEEVE * np.abs(samples).max())
        widths = 2.0 ** np.ceil(np.log2(widths.clip(least_width)))
        for width in np.unique(widths):
            points = samples[widths == width].reshape(-1, samples.shape[2])
            self._trees.append((width, KDTree(points, balanced_tree=False)))

    def clearances(self, x: np.ndarray) -> np.ndarray:
        """Return how far points (point, axis) are outside all sleeves, negative within one."""
        clearances = np.full(len(x), np.inf)
        for width, tree in self._trees:
            distances, _ = tree.query(x)
            clearances = np.minimum(clearances, distances - width)
        return clearances


def _are_within(layout: Layout, x: np.ndarray) -> np.ndarray:
    """Return whether points (point, axis) lie in one of the nearest cells, taken as straight."""
    from scipy.spatial import KDTree  # slow to import

    if not len(x):
        return np.zeros(0, bool)
    corners = layout.nodes[:, : layout.dimension + 1]
    count = min(len(layout), _NEAREST_CELLS)
    _, nearest = KDTree(corners.mean(axis=1)).query(x, k=range(1, count + 1))
    edges = corners[nearest, 1:] - corners[nearest, :1]
    reference_points = np.vecmat(x[:, None] - corners[nearest, 0], np.linalg.pinv(edges))
    is_inside = (reference_points >= 0).all(axis=2) & (reference_points.sum(axis=2) <= 1)
    return is_inside.any(axis=1)
