"""Making the cells' means admissible after a step.

A polynomial undershoots beside a front, and the LDG fluxes can then drive a mean below zero. Such a
cell is in debt, and borrows what it lacks from its neighbours, most of it from where the density is
largest. A neighbour that is thereby overdrawn borrows in its turn. A wall whose flux depends on the
density lends too, but appreciably only where the neighbours are empty. mending.c has the loops.
"""

from typing import NamedTuple

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank
from ...base.thresholds import FED, ROUND_OFF
from ...formulas.compiling.native import Struct, load
from ...physics.discretization import Discretization
from ...physics.interfaces.term import Stiffness
from ...physics.scales.scales import Scales

_MOST_ROUNDS = 100
"""A debt moves by one cell in each round. An undershoot decays to round-off within some twenty."""


class Mended(NamedTuple):
    """The result of mending.

    U: the moments, as (owned cell, species, basis function).
    inflow: by species, this rank's share of the mass that the walls have lent.
    rounds: of borrowing. There are none if no cell of any rank was in debt.
    """

    U: np.ndarray
    inflow: np.ndarray
    rounds: int


class Mending:
    """Moves mass between cells until their means are admissible.

    Nothing is borrowed across the faces that are `closed`, by face and species. All ranks must call
    each public method together.
    """

    def __init__(self, discretization: Discretization, closed: np.ndarray) -> None:
        self._discretization = discretization
        self._basis = discretization.basis
        self._parts = discretization.equations.parts
        self._closed = closed
        self._library = load(__file__, "mending.c", N=self._parts.species, PARTS=self._parts.count)

    def is_needed(self, U: np.ndarray, scales: Scales) -> bool:
        """Return whether any cell of any rank is in debt."""
        means, wealth = np.empty((2, self._basis.owned, self._parts.count))
        debts = self._library.find_debts(self._without_conductances(scales), U, None, means, wealth)
        return any_rank(self._basis.comm, debts)

    def __call__(self, U: np.ndarray, lenders: Struct) -> Mended:
        """Mend the moments U, with a result of the method `lenders`.

        Debts that no neighbour can take over are left as they are.
        """
        basis, library = self._basis, self._library
        means, wealth = np.empty((2, basis.owned, self._parts.count))
        inflow = np.zeros(self._parts.species)
        debts = library.find_debts(lenders, U, None, means, wealth)
        if not any_rank(basis.comm, debts):
            return Mended(U, inflow, rounds=0)

        # The rows of the ghosts collect what is borrowed from other ranks' cells.
        moments = np.concatenate([U, np.zeros((basis.local - basis.owned, *U.shape[1:]))])
        rounds = 0
        while rounds < _MOST_ROUNDS:
            rounds += 1
            ghosted_wealth = basis.with_ghosts(wealth.copy())
            library.borrow(lenders, means, ghosted_wealth, moments, inflow)
            if basis.comm.size > 1:
                moments[: basis.owned] = basis.sum_ghosts(moments)
                moments[basis.owned :] = 0
            debts = library.find_debts(lenders, moments, ghosted_wealth, means, wealth)
            if not any_rank(basis.comm, debts):
                break
        return Mended(moments[: basis.owned], inflow, rounds)

    def lenders(self, stiffness: Stiffness) -> Struct:
        """Return the `Lenders` of mending.c, which say how readily each neighbour or wall lends.

        A cell's conductance is the rate of its fastest mode times its volume.
        """
        discretization = self._discretization
        faces, neighbours = discretization.faces, discretization.neighbours
        of_cells = stiffness.rates * discretization.volumes[:, None]
        of_sides = self._basis.with_ghosts(of_cells)[faces.cells]
        # A face conducts as its slower side does. But a species that does not move owes only what
        # a neighbour's undershoot has fed it. Its faces then count alike, and only the ratios
        # within a cell matter.
        by_side = np.where(of_sides > 0, of_sides.min(axis=1, keepdims=True), 1)
        conductances = neighbours.by_facet(faces, by_side * ~self._closed[:, None])
        # With variables no wall lends, since a variable such as a bath would not see the loan.
        if not discretization.variables:
            for wall in discretization.walls:
                cells, facets = neighbours.on_boundary(wall.facets)
                may_lend = [wall.answers(i) for i in range(self._parts.species)]
                conductances[cells, facets] = of_cells[cells] * may_lend
        # A part crosses a facet as readily as the fastest of its species does.
        by_part = (conductances[:, :, None] * (self._parts.slopes != 0)).max(axis=3)
        return self._record(stiffness.scales, by_part)

    @keeps_last_result
    def _without_conductances(self, scales: Scales) -> Struct:
        """Return `Lenders` that serve to find the debts, but not to borrow."""
        return self._record(scales, np.zeros(0))

    def _record(self, scales: Scales, conductances: np.ndarray) -> Struct:
        """Return the `Lenders` with these `conductances` (owned cell, facet, part)."""
        discretization, basis = self._discretization, self._basis
        neighbours = discretization.neighbours
        facets, facet_points, _ = neighbours.rim.shape
        opposite_facets = neighbours.matching[:, :, 0].astype(np.int32) // facet_points
        # A species whose cells are all empty or in debt has no size, but still has round-off.
        sizes = np.maximum(scales.density, FED * scales.fed(scales.instant.time))
        slack = ROUND_OFF * self._parts.sizes(sizes)
        return Struct(
            basis.owned,
            basis.size,
            facets,
            self._parts.record,
            np.array([basis.constant]),
            discretization.volumes,
            discretization.averages,
            neighbours.means_of_basis(),
            discretization.rough.rows.astype(np.int32),
            neighbours.cells,
            opposite_facets,
            conductances,
            slack,
        )
