"""history.csv and balance.csv: a row for each step."""

from ...physics.interfaces.state import ENERGY, SUPPLIERS, EntropyRates, History
from .observer import ObservedRun
from .table import TableObserver


class Steps(TableObserver):
    """history.csv: the step, the entropy, each species' mass and extremes, and any energy."""

    name = "history"

    def __init__(self, run: ObservedRun) -> None:
        species = run.discretization.problem.model.species
        of_step = ["t", "dt", "order", "newton_iterations", "entropy", "dissipation"]
        of_species = [f"{kind}_{name}" for name in species for kind in ("mass", "min", "max")]
        energies = run.discretization.equations.energies
        self._extras = [ENERGY] if energies and energies.has_energy else []
        super().__init__(run, of_step + of_species + self._extras)
        self._discretization = run.discretization

    def step(self, history: History) -> None:
        state = history.state
        of_step = [float(state.time), float(state.dt), state.order, state.iterations]
        of_species = self._discretization.reported(state.mass, state.lowest, state.highest)
        of_step += [state.entropy, state.rates.dissipation]
        extras = [float(state.extras[name]) for name in self._extras]
        self.add([*of_step, *of_species.ravel().tolist(), *extras])


class Balance(TableObserver):
    """balance.csv: the rates that change the entropy, and the mass supplied since t = 0."""

    name = "balance"

    def __init__(self, run: ObservedRun) -> None:
        species = run.discretization.problem.model.species
        of_species = [f"{kind}_{name}" for name in species for kind in SUPPLIERS]
        super().__init__(run, ["t", *EntropyRates._fields, *of_species])
        self._species_count = len(species)
        self._origins = run.discretization.equations.origins

    def step(self, history: History) -> None:
        state = history.state
        supplied = state.supplied.copy()
        # The reported mass includes what the floors hold, so the balance must list that too.
        supplied[SUPPLIERS.index("regularized")] += state.floor_mass
        by_species = self._origins.oriented_values(supplied).T[: self._species_count]
        self.add([float(state.time), *state.rates, *by_species.ravel().tolist()])
