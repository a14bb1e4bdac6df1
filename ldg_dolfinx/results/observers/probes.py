"""probes.csv: the densities at given points."""

import numpy as np

from ...physics.interfaces.state import History
from ..files.options import probe_sampler
from .observer import ObservedRun
from .table import TableObserver


class Probes(TableObserver):
    """A row for each probe at each output time."""

    name = "probes"

    def __init__(self, run: ObservedRun) -> None:
        problem = run.discretization.problem
        super().__init__(run, ["t", "x", "y", "z", *problem.all_names])
        self._sampler = probe_sampler(run.output, run.discretization)

    def output(self, history: History) -> None:
        state = history.state
        if self._sampler:
            values = self._sampler(state.instant, state.W, state.surface_W)
            times = np.full(len(values), state.time)
            rows = np.column_stack([times, self._sampler.coordinates, values])
            self.add(*rows.tolist())
