"""Calming Newton's method where it swings to and fro, as it does across a front."""

from mpi4py import MPI

import numpy as np

from ..parallel import total


class Swings:
    """An update that undoes half of the last one halves the share that is taken of it."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._share = comm, 1.0
        self._last: np.ndarray | None = None

    def fraction(self, update: np.ndarray) -> float:
        """`update` is free of units."""
        if self._last is not None:
            along, size = total(self._comm, [np.vdot(self._last, v) for v in (update, self._last)])
            swung = along < -size / 2 and size > 1e-20
            self._share = self._share / 2 if swung else min(1.5 * self._share, 1)
        self._last = update
        return self._share
