"""Voids: the cells in which a species can never be, such as an oxide's for electrons."""

import numpy as np

from ...base.parallel import any_rank
from ...formulas.graphs.graph import TIME
from ...formulas.rewriting import constants_of
from ...formulas.tracing import Formula
from ...mesh.spaces.basis import Basis
from ..data.inventory import Inventory
from ..equations.equations import Equations
from ..problem import Problem
from ..scales.mobility import Mobility, largest_magnitudes, states_up_to


def find_voids(
    problem: Problem,
    equations: Equations,
    basis: Basis,
    mobility: Mobility,
    inventory: Inventory,
    source: Formula,
    initial: np.ndarray,
) -> np.ndarray:
    """Say where each species is not at first, and where nothing can bring it or make it.

    The result is (owned cell, species). `initial` has the moments at t = 0. Diffusion, sources
    and reactions are bounded over all states and times. All ranks call this together.
    """
    crossing = {name for membrane in problem.membranes for name in membrane.flux}
    is_moved = np.array(
        [i in equations.carried or name in crossing for i, name in enumerate(equations.names)]
    )
    voids = ~initial.any(axis=2) & equations.fields.stored & ~is_moved

    # A manufactured source is not in the inventory, and a constant or a variable may change.
    has_unknown_gains = equations.manufactured or constants_of(
        equations.f.expression, source.expression
    )
    if has_unknown_gains or not any_rank(basis.comm, voids.any()):
        return np.zeros_like(voids)
    voids &= ~mobility.ever
    if not any_rank(basis.comm, voids.any()):
        return voids

    anything = states_up_to(equations, np.full(equations.size, np.inf)) | {TIME: (0.0, np.inf)}
    voids &= largest_magnitudes(inventory.source.roots, basis, anything) == 0
    for i, reaction in enumerate(inventory.reaction.roots):
        without_species = anything | {i: (np.float64(0), np.float64(0))}
        voids[:, i] &= largest_magnitudes([reaction], basis, without_species)[:, 0] == 0
    # Another species may follow its gradient, which then includes the jump at the border.
    return voids & ~mobility.drives_others
