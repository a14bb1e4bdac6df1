"""The moments of the source."""

import numpy as np

from ..discrete.discretization import Discretization
from ..discrete.patches import Patches
from ..jit.kernel import Kernel
from ..jit.native import lanes


class Source:
    def __init__(self, discretization: Discretization, patches: Patches) -> None:
        physics, basis = discretization.physics, discretization.basis
        self._refinement = discretization.source
        self._clock, self._table, self._patches = physics.time, basis.table, patches
        self._kernel = Kernel(lambda dx: [dx * physics.source], ())
        self._varies = self._kernel.reads(physics.time)
        self._time: float | None = None

    def at(self, time: float) -> np.ndarray:
        """It also moves all other data to this time."""
        self._clock.value = time
        if self._time is None or (self._varies and time != self._time):
            (source,) = self._kernel(self._patches, self._patches.weights)
            source = source.reshape(*source.shape[:2], self._table.shape[1], lanes())
            self._moments = self._patches.by_cell(self._table @ source)
            if pieces := self._refinement.pieces(time):
                (source,) = self._kernel(pieces.quadrature, pieces.quadrature.weights)
                self._moments[pieces.cells] = 0
                np.add.at(self._moments, pieces.cells, source @ pieces.table.mT)
        self._time = time
        return self._moments
