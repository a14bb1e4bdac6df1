"""Noticing a density that leaves the range of a table."""

import numpy as np

from ..data.table_ranges import table_uses
from ..discrete.points import Points
from ..stepping.state import State
from .observer import Observer, Scene


class TableRanges(Observer):
    name = "table_ranges"

    def __init__(self, scene: Scene) -> None:
        self._basis, self._densities = scene.discretization.basis, scene.densities
        uses = table_uses(scene.discretization.inventory.lasting, self._basis)
        self._watched = [use for use in uses if use.of_state]

    def step(self, state: State) -> None:
        def densities(points: Points) -> np.ndarray:
            w = state.W[points.cells] @ points.tabulate(self._basis.element)[0]
            return self._densities.at(state.time)(points, w)[0]

        self._watched = [use for use in self._watched if not use.watch(state.time, densities)]
