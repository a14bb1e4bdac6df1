"""probes.csv: the densities at given points."""

import numpy as np

from ..output.options import probe_sampler
from ..stepping.state import State
from .observer import Scene
from .record import Record


class Probes(Record):
    name = "probes"

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene, ["t", "x", "y", "z", *scene.discretization.physics.model.species])
        self._sampler = probe_sampler(scene.output, scene.discretization.basis)
        self._densities = scene.densities

    def output(self, state: State) -> None:
        if self._sampler:
            values = self._sampler(self._densities.at(state.time), state.W)
            times = np.full(len(values), state.time)
            self.add(*np.c_[times, self._sampler.coordinates, values].tolist())
