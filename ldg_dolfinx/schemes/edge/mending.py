"""Making the cells' means admissible after a step.

A polynomial undershoots beside a front, and the LDG fluxes can then drive a mean below zero. Such a
cell borrows what it lacks from its neighbours, most of it from where the density is largest. A
neighbour that is thereby overdrawn borrows in its turn. A wall whose flux answers to the density
lends too, but appreciably only where the neighbours are empty.
"""

from typing import NamedTuple

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank
from ...base.thresholds import ROUND_OFF
from ...formulas.compiling.native import Struct, load
from ...physics.discretization import Discretization
from ...physics.interfaces.term import Stiffness
from ...physics.scales.scales import Scales

_ROUNDS = 100
"""A debt moves by one cell in each. An undershoot decays to round-off within some twenty."""


class Mended(NamedTuple):
    """inflow: by species, this rank's share of the mass that the walls have lent.
    rounds: of borrowing. There are none if no cell of any rank was in debt.
    """

    U: np.ndarray
    inflow: np.ndarray
    rounds: int


class Mending:
    """Nothing is borrowed across the `closed` faces."""

    def __init__(self, own: Discretization, closed: np.ndarray) -> None:
        self._own, self._closed, self._parts = own, closed, own.equations.parts
        self._library = load(__file__, "mending.c", N=self._parts.species, PARTS=self._parts.count)

    def is_needed(self, U: np.ndarray, scales: Scales) -> bool:
        """Whether any cell of any rank is in debt."""
        basis = self._own.basis
        means, wealth = np.empty((2, basis.owned, self._parts.count))
        debts = self._library.survey(self._without_lenders(scales), U, None, means, wealth)
        return any_rank(basis.comm, debts)

    def __call__(self, U: np.ndarray, cells: Struct) -> Mended:
        """Mend the moments U, for `cells` from `lenders`.

        Debts that no neighbour can take over are left as they are.
        """
        basis, library = self._own.basis, self._library
        means, wealth = np.empty((2, basis.owned, self._parts.count))
        inflow = np.zeros(self._parts.species)
        if not any_rank(basis.comm, library.survey(cells, U, None, means, wealth)):
            return Mended(U, inflow, rounds=0)
        moments = np.concatenate([U, np.zeros((basis.local - basis.owned, *U.shape[1:]))])
        rounds, in_debt = 0, True
        while in_debt and rounds < _ROUNDS:
            around = basis.with_ghosts(wealth.copy())
            library.borrow(cells, means, around, moments, inflow)
            if basis.comm.size > 1:
                moments[: basis.owned], moments[basis.owned :] = basis.sum_ghosts(moments), 0
            in_debt = any_rank(basis.comm, library.survey(cells, moments, around, means, wealth))
            rounds += 1
        return Mended(moments[: basis.owned], inflow, rounds)

    def lenders(self, stiffness: Stiffness) -> Struct:
        """The `Cells` of mending.c, which say how readily each neighbour and wall lends."""
        own, basis, neighbours = self._own, self._own.basis, self._own.neighbours
        of_cells = stiffness.rates * own.volumes[:, None]
        sides = basis.with_ghosts(of_cells)[own.faces.cells]
        # A species that does not move owes only what a neighbour's undershoot has fed it.
        # Its faces then count alike, and only the ratios within a cell matter.
        by_side = np.where(sides > 0, sides.min(axis=1, keepdims=True), 1)
        conductances = neighbours.by_facet(own.faces, by_side * ~self._closed[:, None])
        for wall in () if own.variables else own.walls:  # a bath would not see what they lend
            cells, facets = neighbours.on_boundary(wall.facets)
            answers = [wall.answers(i) for i in range(self._parts.species)]
            conductances[cells, facets] = of_cells[cells] * answers
        # A part crosses a facet as readily as the fastest of its species does.
        by_part = (conductances[:, :, None] * (self._parts.slopes != 0)).max(axis=3)
        return self._record(stiffness.scales, by_part)

    @keeps_last_result
    def _without_lenders(self, scales: Scales) -> Struct:
        return self._record(scales, np.zeros(0))

    def _record(self, scales: Scales, conductances: np.ndarray) -> Struct:
        own, basis, neighbours = self._own, self._own.basis, self._own.neighbours
        facets, points, _ = neighbours.rim.shape
        return Struct(
            *(basis.owned, basis.size, facets, self._parts.record),
            *(np.array([basis.constant]), own.volumes, own.averages),
            neighbours.means_of_basis(),
            own.rough.rows.astype(np.int32),
            neighbours.cells,
            neighbours.matching[:, :, 0].astype(np.int32) // points,
            conductances,
            ROUND_OFF * self._parts.sizes(scales.density),
        )
