"""integrals.csv: the user's own functions of the densities, integrated over the body."""

from ..discrete.functionals import Functionals
from ..errors import concerning
from ..stepping.state import History
from .observer import Scene
from .record import Record


class Integrals(Record):
    name = "integrals"

    def __init__(self, scene: Scene) -> None:
        integrands = scene.output.integrals
        super().__init__(scene, ["t", *integrands])
        with concerning("output.integrals"):
            self._integrate = Functionals(scene.discretization, integrands) if integrands else None

    def output(self, history: History) -> None:
        state = history.state
        if self._integrate:
            self.add([float(state.time), *self._integrate(state.instant, state.W).tolist()])
