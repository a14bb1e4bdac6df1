"""Noticing a bound that lies so far from its species that the tolerances lose their meaning."""

import numpy as np

from ...base import notices
from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer

_FAR = 100.0
"""Of the species' magnitude. The default tolerance then allows errors of a per cent."""


class DistantBounds(Observer):
    """Errors are relative to the solver's own density, which is the distance from a bound.

    `memory` has the largest magnitude of each of the user's densities so far.
    """

    name = "distant_bounds"

    def __init__(self, scene: ObservedRun) -> None:
        equations = scene.discretization.equations
        self._origins, self._names = equations.origins, equations.names
        self.memory = [0.0] * equations.size

    def step(self, history: History) -> None:
        if self._origins.moved.any():
            ends = self._origins.extremes(history.state.lowest, history.state.highest)
            self.memory = np.maximum(self.memory, np.abs(ends).max(axis=0)).tolist()

    def output(self, history: History) -> None:
        distant = np.abs(self._origins.offsets) > _FAR * np.array(self.memory)
        for i in np.flatnonzero(distant & (history.state.time > 0)):
            notices.warn(
                f"'{self._names[i]}' is over {_FAR:g} times smaller than its bound of "
                f"{self._origins.offsets[i]:g}. Errors are measured against the distance from that "
                'bound, so the values may be far off. Give tighter bounds, or "none".'
            )
