"""The first guess for a stage, from the states near it."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..base.parallel import largest
from ..formulas.extrapolation import extrapolations
from ..mesh.spaces.reductions import combine, peaks

_REQUIRED_DECAY = 0.7
"""A guess takes one more past state while its correction shrinks by this factor."""


def predict(
    comm: MPI.Comm,
    time: float,
    times: tuple[float, ...],
    values: Sequence[np.ndarray],
    scale: np.ndarray,
    least: int = 1,
) -> np.ndarray | None:
    """Extrapolate the `values` from their `times`, of which the nearest is first, to `time`.

    A *correction* is what one more degree adds to the extrapolation, relative to each species'
    `scale`. The degree is at least `least` if there are values enough, and rises for as long as the
    corrections shrink.

    The values and the result are (owned cell, species, basis function). The result is None if there
    is only one value. All ranks call it together.
    """
    weights_by_degree = extrapolations(time, times)
    corrections = combine(weights_by_degree[1:] - weights_by_degree[:-1], values)
    sizes = largest(comm, peaks(corrections) / scale)  # as (correction, species)
    degree = 0
    last_size = math.inf
    for size in map(max, sizes.tolist()):
        if degree >= least and size > _REQUIRED_DECAY * last_size:
            break
        degree += 1
        last_size = size
    return combine(weights_by_degree[degree], values) if degree else None
