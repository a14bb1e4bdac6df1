"""variables.csv: a row for each step."""

from ...physics.interfaces.state import History
from .observer import ObservedRun
from .table import TableObserver


class Variables(TableObserver):
    """The values of the variables. A problem without any gets no file."""

    name = "variables"

    def __init__(self, run: ObservedRun) -> None:
        names = [variable.name for variable in run.discretization.problem.variables]
        super().__init__(run, ["t", *names])

    def open(self) -> None:
        if len(self.columns) > 1:
            super().open()

    def step(self, history: History) -> None:
        state = history.state
        if len(state.instant.variables):
            self.add([float(state.time), *state.instant.variables.tolist()])
