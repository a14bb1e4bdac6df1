"""Measuring how far some facets are from the true border, on which a label changes."""

import basix
import numpy as np

from ..cell_types import FACETS, facet_kind, perpendiculars, reference_corners, reference_lattice
from ..layout import Layout, entities
from .function import TINY
from .labels import Labels

_PROBE_DISTANCES = 2.0 ** -np.r_[36:20:-4, 20:0:-1]
"""The distances at which a change is looked for, as rising shares of a facet's search radius.

From 2⁻²⁰ on they double, so that no layer is stepped over that is thicker than its distance.
"""
_BISECTIONS = 8
"""How often the interval between two of those is halved, once it is known to hold a change."""
_QUADRATURE_DEGREE = 4
"""That of the rule on each facet, from whose points the search starts."""
_SAMPLE_DIVISIONS = {"interval": 12, "triangle": 4, "quadrilateral": 4}
"""By type of facet, the number of parts into which its `samples` divide each edge."""


class ProbedFacets:
    """The facets of a layout that a mask (cell, facet) has `chosen`, with points to probe from.

    cells, facets: the cell of each, and its number in that cell.
    search_radii: the length that sets how far from each the true border is sought. It is its cell's
        diameter, but at least the `least_radius`.
    x, normals: a quadrature's points, and the unit normals there that point out of the cell, as
        (facet, point, axis).
    weights: those of the quadrature, as (facet, point).
    centres: the mean of each facet's points, as (facet, axis).
    samples: a lattice of points that includes the facet's rim, as (facet, sample, axis).
    """

    def __init__(self, layout: Layout, chosen: np.ndarray, least_radius: float) -> None:
        self.cells, self.facets = np.nonzero(chosen)
        self.search_radii = layout.diameters[self.cells].clip(least_radius)
        dimension = layout.dimension
        points, weights, lattice = _facet_rules(layout.kind)
        self.x = np.zeros((len(self.cells), len(points), dimension))
        self.samples = np.zeros((len(self.cells), len(lattice), dimension))
        area_vectors = np.zeros(self.x.shape)

        cell_corners = reference_corners(layout.kind)
        for number, corners in enumerate(cell_corners[entities(layout.kind, FACETS)]):
            rows = self.facets == number
            owners = layout.rows(self.cells[rows])
            tangents = corners[1:dimension] - corners[0]
            outward = corners.mean(axis=0) - cell_corners.mean(axis=0)
            reference_points = corners[0] + points @ tangents
            self.x[rows] = owners.at(reference_points)
            self.samples[rows] = owners.at(corners[0] + lattice @ tangents)
            area_vectors[rows] = _area_vectors(owners, reference_points, tangents, outward)

        areas = np.linalg.norm(area_vectors, axis=2).clip(TINY)
        self.normals = area_vectors / areas[..., None]
        self.weights = areas * weights
        self.centres = self.x.mean(axis=1)

    def offsets(self, labels: Labels, cell_labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Search along the normals for where the label of each facet's cell ends.

        `cell_labels` has a label for each cell of the layout. There are two results:

        - The distance to that end, as (facet, point). It is positive if the end lies outside the
          cell, and infinite if there is none within half the search radius.
        - A point just on the cell's side of that end, as (facet, point, axis). Where there is no
          end, it is the facet's own point.
        """
        _, point_count, dimension = self.x.shape
        x = self.x.reshape(-1, dimension)
        wanted = cell_labels[self.cells].repeat(point_count)
        radii = self.search_radii.repeat(point_count)
        # The search goes outwards from a point that has its cell's label, and else inwards.
        has_label = labels(x) == wanted
        signed_radii = np.where(has_label, radii, -radii)
        rays = self.normals.reshape(x.shape) * signed_radii[:, None]

        def has_changed(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
            has_label_there = labels(x[rows] + shares[:, None] * rays[rows]) == wanted[rows]
            return has_label_there != has_label[rows]

        # The change lies between these two shares of each ray.
        before = np.zeros(len(x))
        after = np.full(len(x), np.inf)
        rows = np.arange(len(x))
        for share in _PROBE_DISTANCES:
            changed = has_changed(rows, np.full(len(rows), share))
            after[rows[changed]] = share
            rows = rows[~changed]
            before[rows] = share
        has_end = np.isfinite(after)
        rows = np.flatnonzero(has_end)
        for _ in range(_BISECTIONS):
            middle = (before[rows] + after[rows]) / 2
            changed = has_changed(rows, middle)
            after[rows[changed]] = middle[changed]
            before[rows[~changed]] = middle[~changed]

        # With a margin, a test that changes on this very wall is not left to round-off.
        margin = _PROBE_DISTANCES[0]
        inner_shares = np.where(has_label, before - margin, after + margin)
        inner_points = x + np.where(has_end, inner_shares, 0)[:, None] * rays
        offsets = after * signed_radii
        return offsets.reshape(self.weights.shape), inner_points.reshape(self.x.shape)


def _facet_rules(kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a quadrature's points and weights, and a lattice, on a cell's reference facet."""
    if kind == "interval":
        return np.zeros((1, 0)), np.ones(1), np.zeros((1, 0))
    facet = facet_kind(kind)
    points, weights = basix.make_quadrature(basix.CellType[facet], _QUADRATURE_DEGREE)
    return points, weights, reference_lattice(facet, _SAMPLE_DIVISIONS[facet])


def _area_vectors(
    layout: Layout, points: np.ndarray, tangents: np.ndarray, outward: np.ndarray
) -> np.ndarray:
    """Return one facet's outward normal times its area per reference area, as (cell, point, axis).

    The `points` on the facet, its `tangents` and a vector that points `outward` through it are
    given in the reference cell.
    """
    derivatives = layout.element.tabulate(1, points)[1:, :, :, 0].swapaxes(0, 1)
    mapped = np.r_[tangents, [outward]] @ derivatives @ layout.nodes[:, None]
    normals = perpendiculars(mapped[..., :-1, :])
    return normals * np.sign(np.vecdot(normals, mapped[..., -1, :]))[..., None]
