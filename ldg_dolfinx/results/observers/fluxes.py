"""fluxes.csv: the scheme's own rates of inflow, under each boundary condition."""

from ...physics.interfaces.state import History
from .observer import ObservedRun
from .table import TableObserver


class Fluxes(TableObserver):
    """A row for each boundary condition, at each output time after t = 0.

    A facet counts for a species under the one entry that sets its condition there. Nothing
    enters a surface through its rim.
    """

    name = "fluxes"

    def __init__(self, run: ObservedRun) -> None:
        super().__init__(run, ["t", "boundary", *run.discretization.problem.all_species])
        self._discretization = run.discretization
        self._method = run.method

    def output(self, history: History) -> None:
        state = history.state
        if state.time > 0 and self._discretization.problem.boundaries:
            inflows = self._discretization.by_boundary(self._method.inflows(state)).tolist()
            of_surfaces = [0.0] * len(self._discretization.problem.surface_species)
            for number, row in enumerate(inflows, 1):
                self.add([float(state.time), number, *row, *of_surfaces])
