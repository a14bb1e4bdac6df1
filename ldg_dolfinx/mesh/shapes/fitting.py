"""Cutting a mesh, checking it, and refining it until it agrees with its formulas."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base import notices
from ...base.errors import InputError
from ..layout import CUT, NONE, Layout
from ..splitting import bisected
from .checking import Fault, Specification, first_fault
from .contacts import unseen_crossings, with_touches
from .curving import curved, projected
from .cutting import cut, cutting_order
from .function import SpatialFunction
from .resolving import resolved

_ROUNDS = 20
"""The most cuts that are tried. Each halves the cells at a fault, to a millionth in the end."""
_GROWTH = 1.4
"""A round of refinement ends once it has multiplied the cells by more than this.

Halving all the cells of a shell would make eight times as many.
"""
_REPAIRS = 4
"""The rounds in a later pass, where the cells are not cut anew, and little can be gained."""
_LATER_RADIUS = 0.02
"""In a later pass, the check's search radius at each facet is at least this share of the box.

That pass's tiny cells must not make faults of the first mesh's small errors.
"""
_SPECK = 1e-12
"""A later or stored mesh may be wrong in this share of its volume, as at the apex of a sector."""
_OFF_SURFACE_WEIGHT = 4.0
"""In the point at which a cell is judged, a vertex off the surfaces counts so many times."""
_INSET = 1e-3
"""If that point cannot be trusted, one is tried this share of the way from a vertex to another."""
_NO_HELP = "Finer cells do not mend that. Widen the neck or the gap there, or close it."


def fitted(
    uncut: Layout,
    surfaces: Sequence[SpatialFunction],
    specification: Specification,
    max_cells: float,
) -> Layout:
    """Put faces on the `surfaces`, and drop the cells that are not kept.

    It raises if that takes more than `max_cells`, or if no refinement mends a fault.
    """
    for surface in surfaces:
        uncut = resolved(uncut, surface, max_cells, specification.coarseness)
    for _ in range(_ROUNDS):
        outcome = _cut_and_checked(uncut, surfaces, specification)
        if isinstance(outcome, Layout):
            return outcome
        fault = outcome
        uncut = _refined_at(uncut, fault, max_cells)
    raise _refusal(fault, _NO_HELP)


def refitted(
    layout: Layout,
    surfaces: Sequence[SpatialFunction],
    specification: Specification,
    max_cells: float,
) -> Layout:
    """Move the new nodes of a refined layout onto the surfaces that it was `fitted` to.

    It is refined further where the check finds a fault, and it raises as `fitted` does.
    """
    specification = _allowing_specks(specification, layout)
    for _ in range(_REPAIRS):
        layout = projected(layout, surfaces)
        fault = first_fault(layout, specification, _later_radius(specification))
        if fault is None:
            return layout
        layout = _refined_at(layout, fault, max_cells)
    assert fault is not None
    raise _refusal(fault, _NO_HELP)


def fault_of(layout: Layout, specification: Specification) -> Fault | None:
    """Check a stored layout. It has no fault if it passes as in `fitted` or as in `refitted`."""
    specification = _allowing_specks(specification, layout)
    if first_fault(layout, specification) is None:
        return None
    return first_fault(layout, specification, _later_radius(specification))


def _allowing_specks(specification: Specification, layout: Layout) -> Specification:
    return replace(specification, speck=_SPECK * layout.volumes.sum())


def _later_radius(specification: Specification) -> float:
    return _LATER_RADIUS * np.ptp(specification.bounds, axis=0).max()


def _refusal(fault: Fault, advice: str) -> InputError:
    return InputError(
        f"The mesh cannot be made to agree with the formulas near "
        f"{notices.place(fault.places[0])}, where {fault.what}. {advice}"
    )


def _cut_and_checked(
    layout: Layout, surfaces: Sequence[SpatialFunction], specification: Specification
) -> Layout | Fault:
    """Make one attempt at the mesh, and return it or else what is wrong with it."""
    # As (cell, surface), whether the cutter has put the cell on the negative side.
    is_negative = np.zeros((len(layout), len(surfaces)), bool)
    for mark in cutting_order(layout, surfaces):
        crossings = unseen_crossings(layout, surfaces, mark)
        if len(crossings):
            return Fault("two walls cross each other by very little", crossings)
        layout = with_touches(layout.rooted(), surfaces, mark)
        layout, is_negative_here = cut(layout, surfaces[mark], mark)
        is_negative = is_negative[layout.parents]
        is_negative[:, mark] = is_negative_here
        layout = projected(layout, surfaces)

    if specification.keep:
        is_kept = specification.keep(_points_on_own_sides(layout, surfaces, is_negative)) > 0
        layout = replace(layout.rows(is_kept), facets={**layout.facets, CUT: np.array([NONE])})
    layout = curved(layout, surfaces).rooted()
    fault = first_fault(layout, specification)
    if fault is not None:
        return fault
    if not len(layout):
        raise InputError("keep holds nowhere in the box, so the domain is empty.")
    return layout


def _points_on_own_sides(
    layout: Layout, surfaces: Sequence[SpatialFunction], is_negative: np.ndarray
) -> np.ndarray:
    """Return a point (cell, axis) in each straight cell at which `keep` can be asked.

    A straight cell may reach across a curved surface, or lie wholly beyond it. So a point is sought
    that is on the same side of each surface as the cutter has put the cell, which `is_negative`
    says as (cell, surface).
    """

    def are_astray(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        astray = np.zeros(len(cells), bool)
        for mark, surface in enumerate(surfaces):
            astray |= (surface(x) < 0) != is_negative[cells, mark]
        return astray

    is_on_surface = np.zeros(len(layout.classes), bool)
    is_on_surface[layout.facet_vertices(*np.nonzero(layout.marks >= 0))] = True
    weights = np.where(is_on_surface[layout.cells], 1.0, _OFF_SURFACE_WEIGHT)
    points = np.vecmat(weights / weights.sum(axis=1, keepdims=True), layout.nodes)
    doubtful = np.flatnonzero(are_astray(points, np.arange(len(layout))))

    # In the other cells, points are tried next to each vertex, along each of its edges.
    corner_count = layout.cells.shape[1]
    for vertex, towards in itertools.permutations(range(corner_count), 2):
        shares = np.full(corner_count, _INSET**2)
        shares[vertex] = 1
        shares[towards] = _INSET
        trials = shares / shares.sum() @ layout.nodes[doubtful]
        astray = are_astray(trials, doubtful)
        points[doubtful[~astray]] = trials[~astray]
        doubtful = doubtful[astray]
    return points


def _refined_at(layout: Layout, fault: Fault, max_cells: float) -> Layout:
    """Make the cells at the fault's places half as wide, or refine them less if they are many."""
    from scipy.spatial import KDTree  # slow to import

    if not layout.of_simplices:
        raise _refusal(fault, "Use simplices, which can be refined there.")
    places = KDTree(fault.places)
    enough_cells = _GROWTH * len(layout)
    for _ in range(layout.dimension):
        corners = layout.vertex_nodes
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        distances, _ = places.query(centres)
        layout = bisected(layout, distances <= radii)
        if len(layout) > max_cells:
            raise _refusal(
                fault,
                "The shape is finer than max_unknowns allows. Raise that, or simplify the shape.",
            )
        if len(layout) > enough_cells:
            break
    return layout
