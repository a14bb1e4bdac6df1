"""Saying before a run what its data hold that the mesh cannot see, or that tables lack."""

from collections.abc import Iterator

import numpy as np

from ...base import notices
from ...formulas.graphs.graph import Graphs, Node, On, factors
from ...mesh.spaces.basis import Basis
from .inventory import Datum, Inventory
from .refinement import Refinement, Subdivision
from .table_ranges import table_uses

NOTABLE = 0.02
"""The share of a datum's integral that may be wrong without a warning."""
_NOTABLE_DOUBT = NOTABLE / 20
"""The same for the doubt that is left in a datum that is integrated on pieces."""
_SAMPLED_TIMES = 4
"""A datum that moves is looked at so many times."""


def check_data(inventory: Inventory, basis: Basis, end: float | None) -> None:
    """Refuse tables that lack a place or a time, and warn of coefficients that the mesh misses.

    `end` is that of the run, if it has one. All ranks call it together.
    """
    _check_tables([inventory.initial], basis, end=None)
    _check_tables(inventory.lasting, basis, end)
    for datum, subdivision in subdivisions(inventory, basis, end):
        if subdivision.missed > NOTABLE > subdivision.doubt:
            notices.warn(
                f"The {datum.name} is narrow, or jumps, inside the cells near "
                f"{notices.place(subdivision.place)}, and the mesh misses {subdivision.missed:.0%} "
                "of its effect. Refine there, or put cell faces on the jumps."
            )


def subdivisions(
    inventory: Inventory, basis: Basis, end: float | None
) -> Iterator[tuple[Datum, Subdivision]]:
    """Yield the coefficients that are not gentle on this mesh, each with its worst subdivision.

    That is the one at the time at which the mesh misses most. All ranks run through it together.
    """
    for datum in inventory.coefficients:
        # A thin layer that resists matters as much as one that conducts.
        resistances = _reciprocals(datum, inventory.graphs) if datum in inventory.diffusive else []
        refinement = Refinement(datum, basis, resistances)
        by_time = [refinement.at(time) for time in np.linspace(0, end or 0, _SAMPLED_TIMES)]
        not_gentle = [subdivision for subdivision in by_time if subdivision]
        if not_gentle:
            yield datum, max(not_gentle, key=_surely_missed)


def warn_of_doubt(refinement: Refinement) -> None:
    """Warn if even its pieces cannot integrate a datum at t = 0. All ranks call it together."""
    subdivision = refinement.at(0.0)
    if subdivision and subdivision.doubt > _NOTABLE_DOUBT:
        notices.warn(
            f"The {refinement.datum.name} has more detail, or a stronger singularity, than could "
            f"be integrated, as near {notices.place(subdivision.place)}. Its total may be off. "
            "Smooth it."
        )


def _check_tables(data: list[Datum], basis: Basis, end: float | None) -> None:
    """Check the tables whose arguments are known ahead. The others are watched during the run."""
    for use in table_uses(data, basis):
        if not use.of_state:
            use.check(end)


def _reciprocals(datum: Datum, graphs: Graphs) -> list[Node]:
    """Return 1/|f| for each of a datum's factors in space, other than a plain input."""
    return [
        graphs.node("division", graphs.node("number", detail=1.0), graphs.node("abs", factor))
        for factor in factors(datum.roots, On.SPACE)
        if factor.kind != "input"
    ]


def _surely_missed(subdivision: Subdivision) -> float:
    """Return what the mesh misses, or 0 if the pieces themselves are too much in doubt to tell."""
    return subdivision.missed if subdivision.doubt < NOTABLE else 0.0
