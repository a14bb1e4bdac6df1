"""fluxes.csv: the scheme's own rates of inflow, under each boundary condition."""

from ..stepping.state import State
from .observer import Scene
from .record import Record


class Fluxes(Record):
    """A facet counts for a species under the one entry that sets its condition there."""

    name = "fluxes"

    def __init__(self, scene: Scene) -> None:
        physics = scene.discretization.physics
        super().__init__(scene, ["t", "boundary", *physics.problem.model.species])
        self._discretization, self._schemes = scene.discretization, scene.integrator.schemes

    def output(self, state: State) -> None:
        if state.time and self._discretization.physics.problem.boundaries:
            rows = self._discretization.by_boundary(self._schemes.inflows(state)).tolist()
            self.add(*([float(state.time), number, *row] for number, row in enumerate(rows, 1)))
