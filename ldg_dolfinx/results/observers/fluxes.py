"""fluxes.csv: the scheme's own rates of inflow, under each boundary condition."""

from ...physics.interfaces.state import History
from .observer import ObservedRun
from .table import TableObserver


class Fluxes(TableObserver):
    """A facet counts for a species under the one entry that sets its condition there."""

    name = "fluxes"

    def __init__(self, scene: ObservedRun) -> None:
        super().__init__(scene, ["t", "boundary", *scene.discretization.problem.model.species])
        self._discretization, self._method = scene.discretization, scene.method

    def output(self, history: History) -> None:
        state = history.state
        if state.time and self._discretization.problem.boundaries:
            rows = self._discretization.by_boundary(self._method.inflows(state)).tolist()
            self.add(*([float(state.time), number, *row] for number, row in enumerate(rows, 1)))
