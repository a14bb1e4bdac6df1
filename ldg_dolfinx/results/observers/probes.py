"""probes.csv: the densities at given points."""

import numpy as np

from ...physics.interfaces.state import History
from ..files.options import probe_sampler
from .observer import ObservedRun
from .table import TableObserver


class Probes(TableObserver):
    name = "probes"

    def __init__(self, scene: ObservedRun) -> None:
        super().__init__(scene, ["t", "x", "y", "z", *scene.discretization.equations.names])
        self._sampler = probe_sampler(scene.output, scene.discretization.basis)
        self._own = scene.discretization

    def output(self, history: History) -> None:
        state = history.state
        if self._sampler:
            values = self._sampler(self._own, state.instant, state.W)
            times = np.full(len(values), state.time)
            self.add(*np.c_[times, self._sampler.coordinates, values].tolist())
