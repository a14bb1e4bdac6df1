"""history.csv and balance.csv: a row for each step."""

import numpy as np

from ...physics.discretization import Discretization
from ...physics.interfaces.state import ENERGY, SUPPLIERS, EntropyRates, History, State
from .observer import ObservedRun
from .table import TableObserver


class Steps(TableObserver):
    """history.csv: the step, the entropy, each species' mass and extremes, and any energy."""

    name = "history"

    def __init__(self, run: ObservedRun) -> None:
        species = run.discretization.problem.all_species
        of_step = ["t", "dt", "order", "newton_iterations", "entropy", "dissipation"]
        of_species = [f"{kind}_{name}" for name in species for kind in ("mass", "min", "max")]
        energies = run.discretization.equations.energies
        self._extras = [ENERGY] if energies and energies.has_energy else []
        super().__init__(run, of_step + of_species + self._extras)
        self._discretization = run.discretization

    def step(self, history: History) -> None:
        state = history.state
        of_step = [float(state.time), float(state.dt), state.order, state.iterations]
        of_species = []
        entropy = dissipation = 0.0
        for discretization, part, count in _parts(self._discretization, state):
            reported = discretization.reported(part.mass, part.lowest, part.highest)
            of_species += reported[:count].ravel().tolist()
            entropy += part.entropy
            dissipation += part.rates.dissipation
        extras = [float(state.extras[name]) for name in self._extras]
        self.add([*of_step, entropy, dissipation, *of_species, *extras])


class Balance(TableObserver):
    """balance.csv: the rates that change the entropy, and the mass supplied since t = 0."""

    name = "balance"

    def __init__(self, run: ObservedRun) -> None:
        species = run.discretization.problem.all_species
        of_species = [f"{kind}_{name}" for name in species for kind in SUPPLIERS]
        super().__init__(run, ["t", *EntropyRates._fields, *of_species])
        self._discretization = run.discretization

    def step(self, history: History) -> None:
        rates = np.zeros(len(EntropyRates._fields))
        of_species = []
        for discretization, part, count in _parts(self._discretization, history.state):
            supplied = part.supplied.copy()
            # The reported mass includes what the floors hold, so the balance must list that too.
            supplied[SUPPLIERS.index("regularized")] += part.floor_mass
            by_species = discretization.equations.origins.oriented_values(supplied).T[:count]
            of_species += by_species.ravel().tolist()
            rates += part.rates
        self.add([float(history.state.time), *rates.tolist(), *of_species])


def _parts(discretization: Discretization, state: State) -> list[tuple[Discretization, State, int]]:
    """The bulk and any surface, each with its state and with the number of its own species."""
    parts = [(discretization, state, discretization.problem.model.size)]
    if discretization.surface and state.surface:
        placement, on_skin = discretization.surface
        parts.append((on_skin, state.surface, placement.count))
    return parts
