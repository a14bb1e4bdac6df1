"""Noticing a bound that lies so far from its species that the tolerances lose their meaning."""

import numpy as np

from ...base import notices
from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer

_FAR = 100.0
"""A bound is distant beyond this many times the species' magnitude.

The default tolerance then allows errors of a per cent.
"""


class DistantBounds(Observer):
    """It warns of a species that is far smaller than the bound from which it is measured.

    Errors are relative to the solver's own density, which is the distance from that bound.

    memory: by species, the largest magnitude of the user's density so far.
    """

    name = "distant_bounds"

    def __init__(self, run: ObservedRun) -> None:
        equations = run.discretization.equations
        self._origins = equations.origins
        self._names = equations.names
        self.memory = [0.0] * equations.size

    def step(self, history: History) -> None:
        if self._origins.moved.any():
            extremes = self._origins.extremes(history.state.lowest, history.state.highest)
            self.memory = np.maximum(self.memory, np.abs(extremes).max(axis=0)).tolist()

    def output(self, history: History) -> None:
        if history.state.time == 0:
            return
        distant = np.abs(self._origins.offsets) > _FAR * np.array(self.memory)
        for i in np.flatnonzero(distant):
            notices.warn(
                f"'{self._names[i]}' is over {_FAR:g} times smaller than its bound of "
                f"{self._origins.offsets[i]:g}. Errors are measured against the distance from that "
                'bound, so the values may be far off. Give tighter bounds, or "none".'
            )
