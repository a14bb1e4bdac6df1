"""Checking a mesh against the formulas that it was cut for.

The check knows nothing of surfaces, marks or how the cells came about. It asks the user's own
tests whether they hold at points and on boxes, and compares that with the cells as they are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np

from ..layout import NONE, Layout, between
from .connectivity import false_joins, false_splits, pieces_of
from .function import SpatialFunction
from .labels import Labels
from .probing import ProbedFacets
from .searching import missed_borders

_MISPLACED_VOLUME = 0.005
"""The share of a piece's volume that may lie on the wrong side of its border."""
_MISPLACED_AREA = 0.005
"""The share of a part of the boundary, or of the rest if that is smaller, that may be mistaken."""
_NEGLIGIBLE_VOLUME = 1e-6
"""This share of the domain's volume may be misplaced in any region of the data, however small."""
_USUAL_OFFSET = 1e-3
"""A quadratic facet lies off a resolved surface by up to this share of its cell's diameter."""
_PIXEL_TOLERANCE = 0.25
"""So much of a pixel is taken off each offset from an image's contour."""
_BLAMED = 0.5
"""A wrong volume is reported at the cells with at least this share of the mean error in a piece."""
_FOLD_DEGREE = 4
"""The degree of the quadrature at whose points a cell's determinant must keep its sign."""
_NO_VOLUME = 1e-13
"""A cell is flat if its volume is below this share of its diameter to the power d."""
_IN_SIDE = 1e-9
"""A facet lies in a side of the box if it is within this share of the largest coordinate."""


@dataclass(frozen=True)
class Specification:
    """What a mesh must agree with.

    bounds: the lower and the upper corner of the box, as (2, axis).
    keep: the test that holds in the domain.
    regions: the comparisons that the solver takes at each cell's centre.
    walls: those that it takes there to pick parts of the boundary.
    speck: a volume that may be kept or dropped wrongly.
    coarseness: how many times as much as usual a surface may bend in a cell of the first mesh.
    """

    bounds: np.ndarray
    keep: SpatialFunction | None = None
    regions: Sequence[SpatialFunction] = ()
    walls: Sequence[SpatialFunction] = ()
    speck: float = 0.0
    coarseness: float = 1.0


@dataclass(frozen=True)
class Fault:
    """A way in which a mesh disagrees with its formulas.

    what: a clause for a message.
    places: where that is so, as (point, axis).
    """

    what: str
    places: np.ndarray


def first_fault(
    layout: Layout, specification: Specification, least_radius: float = 0.0
) -> Fault | None:
    """Run the checks in turn, and return the first fault that one finds.

    `least_radius` is the smallest search radius that a facet has, as in `ProbedFacets`.
    """
    if not (specification.keep or specification.regions or specification.walls):
        return None
    if not len(layout):
        assert specification.keep
        missed = missed_borders(Labels([specification.keep]), specification.bounds, borders=[])
        return Fault("the mesh lacks a part", missed) if len(missed) else None
    faults = _MeshCheck(layout, specification, least_radius).faults()
    return next((fault for fault in faults if len(fault.places)), None)


class _Division(NamedTuple):
    """How some tests divide the mesh, and how far that is from how they divide space.

    cell_labels: by cell, the label that the solver takes it to have.
    border: the facets on which that label ends, other than the walls of the first mesh.
    offsets, inner_points: the results of the border's `offsets`.
    """

    labels: Labels
    cell_labels: np.ndarray
    border: ProbedFacets
    offsets: np.ndarray
    inner_points: np.ndarray


class _MeshCheck:
    """The checks of a layout that has cells. Each yields a Fault, without places if it passes."""

    def __init__(self, layout: Layout, specification: Specification, least_radius: float) -> None:
        self._layout = layout
        self._specification = specification
        self._least_radius = least_radius
        self._centres = layout.centres
        self._neighbours = layout.neighbours(periodic=True)

    def faults(self) -> Iterator[Fault]:
        """Run the checks one by one. Each counts on those before it having passed."""
        yield Fault("a cell is flat or folded", self._centres[_are_folded(self._layout)])
        if self._specification.keep:
            yield from self._faults_of_domain()
        if self._specification.walls:
            yield from self._faults_of_boundary_parts()
        if self._specification.regions:
            yield from self._faults_of_regions()

    @cached_property
    def _boundary(self) -> ProbedFacets:
        """All facets of the boundary, cut or not."""
        return ProbedFacets(self._layout, self._neighbours == NONE, self._least_radius)

    @cached_property
    def _sides(self) -> np.ndarray:
        """The entry of `walls` for each facet of that boundary. It is NONE for a cut one."""
        return self._layout.walls[self._boundary.cells, self._boundary.facets]

    @cached_property
    def _domain(self) -> _Division:
        """The division by `keep` alone, whose border is the cut boundary."""
        return self._division(regions=())

    def _division(self, regions: Sequence[SpatialFunction]) -> _Division:
        """Divide by `keep`, which counts as true in all cells, and by `regions` at the centres."""
        tests = list(regions)
        values = [test(self._centres) for test in regions]
        if self._specification.keep:
            tests.insert(0, self._specification.keep)
            values.insert(0, np.ones(len(self._layout)))
        labels = Labels(tests)
        cell_labels = labels.of(values)
        is_cut = (self._neighbours == NONE) & (self._layout.walls == NONE)
        is_on_border = is_cut | between(cell_labels, self._neighbours)
        border = ProbedFacets(self._layout, is_on_border, self._least_radius)
        offsets, inner_points = border.offsets(labels, cell_labels)
        return _Division(labels, cell_labels, border, offsets, inner_points)

    def _faults_of_domain(self) -> Iterator[Fault]:
        """Compare the cells with the set where `keep` holds."""
        bounds = self._specification.bounds
        misnamed = _are_off_their_sides(self._boundary, self._sides, bounds)
        yield Fault("a wall has the wrong name", self._boundary.centres[misnamed])

        yield from self._faults_of_pieces(self._domain, self._specification.speck)

        labels = self._domain.labels
        cut = self._domain.border
        pieces = pieces_of(self._neighbours, links=self._neighbours != NONE)
        splits = false_splits(cut, pieces, self._centres, labels)
        splits = splits[self._layout.diameters[cut.cells[splits]] > labels.pixel]
        yield Fault("the mesh parts what the formula joins", cut.centres[splits])

        missed = missed_borders(labels, bounds, [self._boundary])
        yield Fault("the mesh lacks a part or a hole", missed)

    def _faults_of_boundary_parts(self) -> Iterator[Fault]:
        """Compare the tests that pick walls, at the cells' centres and on the true boundary."""
        boundary = self._boundary
        true_points = boundary.x.copy()
        if self._specification.keep:
            true_points[self._sides == NONE] = self._domain.inner_points
        for test in self._specification.walls:
            at_centres = test(self._centres)[boundary.cells]
            mistaken = _are_mistaken(boundary, at_centres, test(true_points))
            yield Fault("a part of the boundary is misplaced", boundary.centres[mistaken])

    def _faults_of_regions(self) -> Iterator[Fault]:
        """Compare the cells with the regions into which the data's comparisons divide the domain.

        A coat lies between a jump and the cut wall, so both bound its volume.
        """
        division = self._division(self._specification.regions)
        spare_volume = _NEGLIGIBLE_VOLUME * self._layout.volumes.sum()
        yield from self._faults_of_pieces(division, spare_volume)

        missed = missed_borders(
            division.labels,
            self._specification.bounds,
            borders=[self._boundary, division.border],
            within=self._layout,
        )
        yield Fault("the mesh lacks a jump of the data", missed)

    def _faults_of_pieces(self, division: _Division, spare_volume: float) -> Iterator[Fault]:
        """Check each piece: a set of cells that have one label and are joined by facets.

        Errors of up to the `spare_volume` do not count, and neither do cells that small.
        """
        layout = self._layout
        neighbours = self._neighbours
        labels = division.labels
        cell_labels = division.cell_labels
        links = (neighbours != NONE) & ~between(cell_labels, neighbours)
        pieces = pieces_of(neighbours, links)
        exceeds_pixel = layout.diameters > labels.pixel  # an image says nothing of smaller cells
        matters = exceeds_pixel & (layout.volumes > spare_volume)

        is_blamed = self._have_wrong_volume(division, pieces, exceeds_pixel, spare_volume)
        yield Fault("the volume is wrong", self._centres[is_blamed])

        false_walls = _false_walls(division, matters)
        yield Fault(
            "the mesh has a wall that the formula lacks", division.border.centres[false_walls]
        )

        is_joint = false_joins(layout, neighbours, links, pieces, labels, cell_labels) & matters
        yield Fault("the mesh joins parts that the formula keeps apart", self._centres[is_joint])

    def _have_wrong_volume(
        self, division: _Division, pieces: np.ndarray, is_counted: np.ndarray, spare_volume: float
    ) -> np.ndarray:
        """Return by cell whether too much of its piece is misplaced, and it is much to blame."""
        volumes = self._layout.volumes
        signed, unsigned = _misplaced_volumes(self._layout, division)
        # A cell whose centre has another label is misplaced as a whole.
        has_wrong_label = division.labels(self._centres) != division.cell_labels
        unsigned = np.where(has_wrong_label, np.maximum(unsigned, volumes), unsigned)
        signed = np.where(is_counted, signed, 0)
        unsigned = np.where(is_counted, unsigned, 0)

        piece_errors = np.abs(np.bincount(pieces, signed)) + np.bincount(pieces, unsigned)
        allowed = _MISPLACED_VOLUME * np.bincount(pieces, volumes) + spare_volume
        is_excessive = piece_errors > allowed

        cell_errors = np.abs(signed) + unsigned
        mean_errors = np.bincount(pieces, cell_errors) / np.bincount(pieces, cell_errors > 0).clip(
            1
        )
        return is_excessive[pieces] & (cell_errors >= _BLAMED * mean_errors[pieces])


def _misplaced_volumes(layout: Layout, division: _Division) -> tuple[np.ndarray, np.ndarray]:
    """Return by cell the volume between its facets and the true border, in two parts.

    The first has a sign, and comes from offsets that are usual for a curved facet. They cancel
    between the two walls of a thin shell. The second comes from larger ones, which must not.
    """
    border = division.border
    offsets = division.offsets
    weights = border.weights
    is_lost = np.isinf(offsets)
    distances = np.where(is_lost, 0, np.abs(offsets))
    gaps = (distances - _PIXEL_TOLERANCE * division.labels.pixel).clip(0)
    is_usual = gaps < _USUAL_OFFSET * layout.diameters[border.cells, None]
    signed = np.where(is_usual, np.sign(offsets) * gaps * weights, 0)
    unsigned = np.where(is_usual, 0, gaps * weights)
    # Where no true border was found, the point's share of the whole cell counts.
    cell_shares = layout.volumes[border.cells, None] * weights / weights.sum(axis=1, keepdims=True)
    unsigned = np.where(is_lost, cell_shares, unsigned)
    return (
        np.bincount(border.cells, signed.sum(axis=1), len(layout)),
        np.bincount(border.cells, unsigned.sum(axis=1), len(layout)),
    )


def _false_walls(division: _Division, cell_matters: np.ndarray) -> np.ndarray:
    """Find the facets of the border beyond which the label goes on.

    The search has found no end from any of their points, and interval arithmetic proves that there
    is none along the first point's normal.
    """
    border = division.border
    has_no_end = (division.offsets == np.inf).all(axis=1)
    suspects = np.flatnonzero(has_no_end & cell_matters[border.cells])
    start = border.x[suspects, 0]
    end = start + border.normals[suspects, 0] * border.search_radii[suspects, None] / 2
    return suspects[division.labels.are_constant_between(start, end)]


def _are_folded(layout: Layout) -> np.ndarray:
    """Return by cell whether its determinant vanishes or changes its sign, or it has no volume."""
    points, _ = basix.make_quadrature(basix.CellType[layout.kind], _FOLD_DEGREE)
    determinants = layout.determinants(points)
    changes_sign = determinants.min(axis=1) * determinants.max(axis=1) <= 0
    return changes_sign | (layout.volumes < _NO_VOLUME * layout.diameters**layout.dimension)


def _are_off_their_sides(walls: ProbedFacets, sides: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return by facet whether it is named after one of the box's `sides`, but is not in it."""
    axes, ends = np.divmod(sides.clip(0), 2)
    coordinates = walls.x[np.arange(len(sides)), :, axes]
    distances = np.abs(coordinates - bounds[ends, axes, None]).max(axis=1)
    tolerances = _IN_SIDE * np.abs(bounds).max(axis=0)[axes]
    return (sides != NONE) & (distances > tolerances)


def _are_mistaken(walls: ProbedFacets, at_centres: np.ndarray, on_wall: np.ndarray) -> np.ndarray:
    """Return by facet whether a test has another value at its cell's centre than on the true wall.

    The two are given by facet and as (facet, point). No facet counts as mistaken unless that
    concerns a fair share of the part that the test picks, or of the rest.
    """
    differs = at_centres[:, None] != on_wall
    smaller_area = min(walls.weights[on_wall > 0].sum(), walls.weights[on_wall == 0].sum())
    is_excessive = walls.weights[differs].sum() > _MISPLACED_AREA * smaller_area
    return differs.any(axis=1) & is_excessive
