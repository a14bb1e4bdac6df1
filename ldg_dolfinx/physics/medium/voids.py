"""The cells in which a species can never be, as carriers in an oxide."""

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
    """By cell and species: it is not there at first, and nothing can bring it or make it.

    `initial` has the moments at t = 0.
    """
    passing = {name for membrane in problem.membranes for name in membrane.flux}
    moved = [i in equations.carried or name in passing for i, name in enumerate(equations.names)]
    void = ~initial.any(axis=2) & equations.fields.stored & ~np.array(moved)
    unknown = equations.manufactured or constants_of(equations.f.expression, source.expression)
    if unknown or not any_rank(basis.comm, void.any()):
        return np.zeros_like(void)
    void &= ~mobility.ever
    if not any_rank(basis.comm, void.any()):
        return void
    inputs = states_up_to(equations, np.full(equations.size, np.inf)) | {TIME: (0.0, np.inf)}
    void &= largest_magnitudes(inventory.source.roots, basis, inputs) == 0
    for i, rate in enumerate(inventory.reaction.roots):
        lacking = inputs | {i: (np.float64(0), np.float64(0))}
        void[:, i] &= largest_magnitudes([rate], basis, lacking)[:, 0] == 0
    # Another species may follow its gradient, which then includes the jump at the border.
    return void & ~mobility.is_felt
