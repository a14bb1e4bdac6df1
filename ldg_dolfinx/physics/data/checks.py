"""Saying before a run what its data hold that the mesh cannot see, or that tables lack."""

from collections.abc import Iterator

import numpy as np

from ...base import notices
from ...formulas.graphs.graph import On, factors
from ...mesh.spaces.basis import Basis
from .inventory import Datum, Inventory
from .refinement import Refinement, Subdivision
from .table_ranges import table_uses

NOTABLE = 0.02
"""The share of a datum's integral that may be wrong without a warning."""
_MOMENTS = 4
"""A datum that moves is looked at so many times."""


def check_data(inventory: Inventory, basis: Basis, end: float | None) -> None:
    for uses, until in (([inventory.initial], None), (inventory.lasting, end)):
        for use in table_uses(uses, basis):
            if not use.of_state:
                use.check(until)
    for datum, found in subdivisions(inventory, basis, end):
        if found.missed > NOTABLE > found.doubt:
            notices.warn(
                f"The {datum.name} is narrow, or jumps, inside the cells near "
                f"{notices.place(found.place)}, and the mesh misses {found.missed:.0%} of its "
                "effect. Refine there, or put cell faces on the jumps."
            )


def subdivisions(
    inventory: Inventory, basis: Basis, end: float | None
) -> Iterator[tuple[Datum, Subdivision]]:
    """The coefficients that are not gentle on this mesh, each at its worst time."""
    graphs = inventory.graphs
    for datum in inventory.coefficients:
        # A thin layer that resists matters as much as one that conducts.
        resists = factors(datum.roots, On.SPACE) if datum in inventory.diffusive else []
        inverses = [
            graphs.node("division", graphs.node("number", detail=1.0), graphs.node("abs", node))
            for node in resists
            if node.kind != "input"
        ]
        refinement = Refinement(datum, basis, inverses)
        if found := list(filter(None, map(refinement.at, np.linspace(0, end or 0, _MOMENTS)))):
            yield datum, max(found, key=lambda one: one.missed * (one.doubt < NOTABLE))


def warn_of_doubt(refinement: Refinement) -> None:
    """For data that are integrated on pieces."""
    found = refinement.at(0.0)
    if found and found.doubt > NOTABLE / 20:
        notices.warn(
            f"The {refinement.datum.name} has more detail, or a stronger singularity, than could "
            f"be integrated, as near {notices.place(found.place)}. Its total may be off. Smooth it."
        )
