"""Cutting a mesh, checking it, and refining it until it agrees with its formulas."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base import notices
from ...base.errors import InputError
from ..layout import CUT, NONE, Layout, entities
from ..splitting import bisected
from .checking import Fault, Specification, first_fault
from .contacts import unseen_crossings, with_touches
from .curving import curved, projected
from .cutting import cut, cutting_order, resolved
from .function import Function

_ROUNDS = 20
"""Each halves the cells at a fault, which leaves them a millionth as wide in the end."""
_GROWTH = 1.4
"""Of the cells in one round. Halving all of a shell's would make eight times as many."""
_REPAIRS = 4
"""The rounds in a later pass, where the cells are not cut anew, and little can be gained."""
_LEEWAY = 0.02
"""Of the box. A later pass's tiny cells must not make faults of the first mesh's small errors."""
_INSET = 1e-3
"""Of the way from a vertex to the next. A cell is judged there if its middle cannot be trusted."""
_SPECK = 1e-12
"""Of the volume. A stored mesh may be wrong in cells this small, as at the apex of a sector."""
_NO_HELP = "Finer cells do not mend that. Widen the neck or the gap there, or close it."


def fitted(
    uncut: Layout, surfaces: Sequence[Function], specification: Specification, most: float
) -> Layout:
    """With faces on the `surfaces`, and without the cells that are not kept.

    It raises if that takes over `most` cells, or if no refinement mends a fault.
    """
    for surface in surfaces:
        uncut = resolved(uncut, surface, most, specification.coarseness)
    for _ in range(_ROUNDS):
        layout, sides, crossings = _cut_along(uncut, surfaces)
        if len(crossings):
            fault = Fault("two walls cross each other by very little", crossings)
        else:
            if specification.keep:
                layout = _kept(layout, specification.keep, surfaces, sides)
            layout = curved(layout, surfaces).rooted()
            if found := first_fault(layout, specification):
                fault = found
            elif len(layout):
                return layout
            else:
                raise InputError("keep holds nowhere in the box, so the domain is empty.")
        uncut = _refined_at(uncut, fault, most)
    raise _refusal(fault, _NO_HELP)


def refitted(
    layout: Layout, surfaces: Sequence[Function], specification: Specification, most: float
) -> Layout:
    """The same for a refinement of a layout that was `fitted`."""
    least = _LEEWAY * np.ptp(specification.bounds, axis=0).max()
    specification = replace(specification, speck=_SPECK * layout.volumes.sum())
    for _ in range(_REPAIRS):
        layout = projected(layout, surfaces)
        if not (found := first_fault(layout, specification, least)):
            return layout
        fault = found
        layout = _refined_at(layout, fault, most)
    raise _refusal(fault, _NO_HELP)


def fault_of(layout: Layout, specification: Specification) -> Fault | None:
    """Of a stored layout. It has none if it passes the check of `fitted` or that of `refitted`."""
    specification = replace(specification, speck=_SPECK * layout.volumes.sum())
    least = _LEEWAY * np.ptp(specification.bounds, axis=0).max()
    return first_fault(layout, specification) and first_fault(layout, specification, least)


def _refusal(fault: Fault, advice: str) -> InputError:
    return InputError(
        f"The mesh cannot be made to agree with the formulas near "
        f"{notices.place(fault.places[0])}, where {fault.what}. {advice}"
    )


def _refined_at(layout: Layout, fault: Fault, most: float) -> Layout:
    """With the cells at the fault's places half as wide, or less refined if they are many."""
    from scipy.spatial import KDTree  # slow to import

    if not layout.of_simplices:
        raise _refusal(fault, "Use simplices, which can be refined there.")
    places, enough = KDTree(fault.places), _GROWTH * len(layout)
    for _ in range(layout.dimension):
        corners = layout.nodes[:, : layout.cells.shape[1]]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        marked = places.query(centres)[0] <= radii
        if len(layout := bisected(layout, marked)) > most:
            raise _refusal(
                fault,
                "The shape is finer than max_unknowns allows. Raise that, or simplify the shape.",
            )
        if len(layout) > enough:
            break
    return layout


def _cut_along(
    layout: Layout, surfaces: Sequence[Function]
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """Also, by cell and surface, whether it is on the negative side. The work ends early at a
    surface that has unseen crossings, whose places are the third result."""
    sides, crossings = np.zeros((len(layout), len(surfaces)), bool), np.zeros((0, layout.dimension))
    for mark in cutting_order(layout, surfaces):
        if len(crossings := unseen_crossings(layout, surfaces, mark)):
            break
        layout, negative = cut(with_touches(layout.rooted(), surfaces, mark), surfaces[mark], mark)
        sides = sides[layout.parents]
        sides[:, mark] = negative
        layout = projected(layout, surfaces)
    return layout, sides, crossings


def _kept(
    layout: Layout, keep: Function, surfaces: Sequence[Function], sides: np.ndarray
) -> Layout:
    """A straight cell may reach across a curved surface, or lie wholly beyond it. So `keep` is
    asked at a place that is on the same side of each surface as the cutter has put the cell."""
    count = layout.cells.shape[1]
    on = np.zeros(len(layout.classes), bool)
    on[layout.cells[:, entities(layout.kind, -2)][layout.marks >= 0]] = True
    weights = np.where(on[layout.cells], 1.0, 4.0)
    places = np.vecmat(weights / weights.sum(axis=1, keepdims=True), layout.nodes)

    def are_astray(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        astray = np.zeros(len(cells), bool)
        for surface, negative in zip(surfaces, sides[cells].T, strict=True):
            astray |= (surface(x) < 0) != negative
        return astray

    doubtful = np.flatnonzero(are_astray(places, np.arange(len(layout))))
    for near, toward in itertools.permutations(range(count), 2):
        shares = np.full(count, _INSET**2)
        shares[near], shares[toward] = 1, _INSET
        x = shares / shares.sum() @ layout.nodes[doubtful]
        astray = are_astray(x, doubtful)
        places[doubtful[~astray]] = x[~astray]
        doubtful = doubtful[astray]
    inside = keep(places) > 0
    return replace(layout.rows(inside), facets={**layout.facets, CUT: np.array([NONE])})
