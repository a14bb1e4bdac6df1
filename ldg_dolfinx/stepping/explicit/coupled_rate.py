"""The rate of a bulk and of its surface, as that of one flat vector."""

from dataclasses import replace

import numpy as np

from ...formulas.compiling.tape import Tape
from ...physics.interfaces.context import Context
from ...physics.surfaces.exchange import SURFACE
from ...physics.surfaces.placing import Placement
from ...schemes.edge.operator import EdgeOperator
from .compartments import joined, split


class CoupledRate:
    """It is used as a `Rate` is, and has its attributes as flat vectors.

    The moments of the surface's traces are not read, and their rate is 0.
    """

    def __init__(self, bulk: EdgeOperator, surface: EdgeOperator, placement: Placement) -> None:
        self._bulk = bulk.rate
        self._surface = surface.rate
        self._masses = surface.discretization.masses
        self._skin = placement.skin
        self._traces = slice(placement.count, None)
        self._shapes = [self._bulk.U.shape, self._surface.U.shape]
        self.U = joined([self._bulk.U, self._surface.U])
        self.value = np.zeros(self.U.shape)
        self.sums = joined([self._bulk.sums, self._surface.sums])
        self.clock = np.zeros(1)

    def record(self, U: np.ndarray, context: Context) -> Tape:
        """Return the tape for a context, which has the surface's among its histories."""
        of_bulk, of_surface = split(U, self._shapes)
        tape = Tape()
        tape.call_back(self._load_bulk)
        tape.extend(self._bulk.record(of_bulk, replace(context, histories={})))
        tape.call_back(self._load_surface)
        tape.extend(self._surface.record(of_surface, context.histories[SURFACE].stage.context))
        tape.call_back(self._exchange)
        return tape

    def _load_bulk(self) -> None:
        self._bulk.U[:], self._surface.U[:] = split(self.U, self._shapes)
        self._bulk.clock[:] = self._surface.clock[:] = self.clock

    def _load_surface(self) -> None:
        traces = self._skin.traces(self._bulk.P)
        self._surface.U[:, self._traces] = self._masses.times(traces)

    def _exchange(self) -> None:
        """Give the bulk what the traces have gained."""
        of_bulk, of_surface = split(self.value, self._shapes)
        of_bulk[:], of_surface[:] = self._bulk.value, self._surface.value
        self._skin.add_moments(of_surface[:, self._traces], of_bulk)
        of_surface[:, self._traces] = 0
        self.sums[:] = joined([self._bulk.sums, self._surface.sums])
