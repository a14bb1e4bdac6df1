"""fluxes.csv: the scheme's own rates of inflow, under each boundary condition."""

import numpy as np

from ..parallel import total
from ..stepping.state import State
from .observer import Scene
from .record import Record


class Fluxes(Record):
    """A facet counts for a species under the one entry that sets its condition there."""

    name = "fluxes"

    def __init__(self, scene: Scene) -> None:
        physics = scene.discretization.physics
        super().__init__(scene, ["t", "boundary", *physics.problem.model.species])
        self._walls, self._schemes = scene.discretization.walls, scene.integrator.schemes
        self._species = physics.fields.first
        self._shape = len(physics.problem.boundaries), physics.size

    def output(self, state: State) -> None:
        if state.time and self._shape[0]:
            rates = np.zeros(self._shape)
            for wall, inflow in zip(self._walls, self._schemes.inflows(state), strict=True):
                for species, entry in wall.entries.items():
                    rates[entry, species] += inflow[species]
            rows = total(self._comm, rates)[:, : self._species].tolist()
            self.add(*([float(state.time), number, *row] for number, row in enumerate(rows, 1)))
