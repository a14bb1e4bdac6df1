"""The first guess for a stage, from the states near it."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..base.parallel import largest
from ..formulas.extrapolation import extrapolations
from ..mesh.spaces.reductions import combine, peaks

PREDICTOR_DECAY = 0.7
"""A guess takes one more past state while its correction shrinks by this factor."""


def predict(
    comm: MPI.Comm,
    time: float,
    times: tuple[float, ...],
    values: Sequence[np.ndarray],
    scale: np.ndarray,
    least: int = 1,
) -> np.ndarray | None:
    """Extrapolate `values`, raising the degree from `least` while the corrections shrink.

    It is None if the nearest value is the best guess.
    """
    table, degree, last = extrapolations(time, times), 0, math.inf
    sizes = largest(comm, peaks(combine(table[1:] - table[:-1], values)) / scale)
    for size in map(max, sizes.tolist()):
        if degree >= least and size > PREDICTOR_DECAY * last:
            break
        degree, last = degree + 1, size
    return combine(table[degree], values) if degree else None
