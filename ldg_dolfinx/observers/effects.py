"""The checks that the problem's effects make of each state."""

from ..stepping.state import History
from .observer import Observer, Scene


class EffectChecks(Observer):
    name = "effects"

    def __init__(self, scene: Scene) -> None:
        self._method = scene.method

    def step(self, history: History) -> None:
        for effect in self._method.effects:
            effect.check(history.state, self._method)
