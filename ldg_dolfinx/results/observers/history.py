"""history.csv and balance.csv: a row for each step."""

from ...physics.interfaces.state import SUPPLIERS, EntropyRates, History
from .observer import ObservedRun
from .table import TableObserver


class Steps(TableObserver):
    name = "history"

    def __init__(self, scene: ObservedRun) -> None:
        species = scene.discretization.problem.model.species
        self._reported = scene.discretization.reported
        shared = ["t", "dt", "order", "newton_iterations", "entropy", "dissipation"]
        own = [f"{kind}_{name}" for name in species for kind in ("mass", "min", "max")]
        super().__init__(scene, shared + own)

    def step(self, history: History) -> None:
        state = history.state
        by_species = self._reported(state.mass, state.lowest, state.highest).ravel().tolist()
        step = [float(state.time), float(state.dt), state.order, state.iterations]
        self.add([*step, state.entropy, state.rates.dissipation, *by_species])


class Balance(TableObserver):
    name = "balance"

    def __init__(self, scene: ObservedRun) -> None:
        species = scene.discretization.problem.model.species
        self._species, self._origins = len(species), scene.discretization.equations.origins
        own = [f"{kind}_{name}" for name in species for kind in SUPPLIERS]
        super().__init__(scene, ["t", *EntropyRates._fields, *own])

    def step(self, history: History) -> None:
        state = history.state
        supplied = state.supplied.copy()
        supplied[SUPPLIERS.index("regularized")] += state.floor_mass
        supplied = self._origins.oriented_values(supplied)
        self.add([float(state.time), *state.rates, *supplied.T[: self._species].ravel().tolist()])
