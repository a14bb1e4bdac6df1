"""Noticing a density that leaves the range of a table."""

import numpy as np

from ...mesh.spaces.points import Points
from ...physics.data.table_ranges import table_uses
from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer


class TableRanges(Observer):
    """It warns, once for each use of a table, if the densities take it out of its range.

    memory: the numbers of the uses that it has warned of.
    """

    name = "table_ranges"

    def __init__(self, run: ObservedRun) -> None:
        self._basis = run.discretization.basis
        self._densities = run.discretization.densities
        uses = table_uses(run.discretization.inventory.lasting, self._basis)
        self._watched = [use for use in uses if use.of_state]
        self.memory = []

    def step(self, history: History) -> None:
        def densities(points: Points) -> np.ndarray:
            w = history.state.W[points.cells] @ points.tabulate(self._basis.element)[0]
            return self._densities(history.state.instant, points, w)

        for number, use in enumerate(self._watched):
            if number not in self.memory and use.watch(history.state.time, densities):
                self.memory.append(number)
