"""variables.csv: a row for each step."""

from ...physics.interfaces.state import History
from .observer import ObservedRun
from .table import TableObserver


class Variables(TableObserver):
    name = "variables"

    def __init__(self, scene: ObservedRun) -> None:
        super().__init__(scene, ["t", *(v.name for v in scene.discretization.problem.variables)])

    def open(self) -> None:
        if len(self.columns) > 1:
            super().open()

    def step(self, history: History) -> None:
        state = history.state
        if len(state.instant.variables):
            self.add([float(state.time), *state.instant.variables.tolist()])
