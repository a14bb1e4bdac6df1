"""The checks that the problem's effects make of each state."""

from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer


class EffectChecks(Observer):
    name = "effects"

    def __init__(self, scene: ObservedRun) -> None:
        self._method = scene.method

    def step(self, history: History) -> None:
        for effect in self._method.effects:
            effect.check(history.state, self._method)
