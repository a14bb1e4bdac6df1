"""The checks that the problem's effects make of each state."""

from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer


class EffectChecks(Observer):
    """It lets each effect warn of an accepted state, or end the run."""

    name = "effects"

    def __init__(self, run: ObservedRun) -> None:
        self._method = run.method

    def step(self, history: History) -> None:
        for effect in self._method.effects:
            effect.check(history.state, self._method)
