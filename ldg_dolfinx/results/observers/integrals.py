"""integrals.csv: the user's own functions of the densities, integrated over the body."""

from ...base.errors import concerning
from ...physics.interfaces.state import History
from ...physics.measuring.with_surfaces import IntegralValues
from .observer import ObservedRun
from .table import TableObserver


class Integrals(TableObserver):
    """A row for each output time, if the run has any integrals."""

    name = "integrals"

    def __init__(self, run: ObservedRun) -> None:
        integrands = run.output.integrals
        super().__init__(run, ["t", *integrands])
        with concerning("output.integrals"):
            self._integrate = IntegralValues(run.discretization, integrands)

    def output(self, history: History) -> None:
        state = history.state
        values = self._integrate(state.instant, state.W, state.surface_W).tolist()
        if values:
            self.add([float(state.time), *values])
