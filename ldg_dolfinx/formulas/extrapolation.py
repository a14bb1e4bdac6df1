"""The weights of polynomial extrapolation."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=4)
def extrapolations(time: float, past: tuple[float, ...]) -> np.ndarray:
    """The weights that extrapolate values at the `past` times to `time`, as (degree, past time).

    Row k has the Lagrange polynomials of the first k + 1 times at `time`, and then zeros. The
    result is cached, so do not change it.
    """
    rows = []
    weights: list[float] = []
    for degree, added in enumerate(past):
        earlier = past[:degree]
        # Each time that is added gives one more factor to the polynomials of the earlier ones.
        weights = [w * (time - added) / (t - added) for w, t in zip(weights, earlier, strict=True)]
        weights.append(math.prod([(time - t) / (added - t) for t in earlier]))
        rows.append(weights + [0.0] * (len(past) - len(weights)))
    return np.array(rows, float)


def extrapolation(time: float, past: Sequence[float]) -> np.ndarray:
    """The weights that extrapolate to `time` by the polynomial through all the `past` times."""
    return extrapolations(time, tuple(past))[-1]
