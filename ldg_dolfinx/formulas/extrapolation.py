"""The weights of polynomial extrapolation."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=4)
def extrapolations(time: float, past: tuple[float, ...]) -> np.ndarray:
    """In row k, the weights of values at the first k + 1 times in their polynomial at `time`."""
    rows, weights = [], list[float]()
    for count, last in enumerate(past, 1):
        own = math.prod([(time - t) / (last - t) for t in past[: count - 1]])
        weights = [w * (time - last) / (t - last) for w, t in zip(weights, past, strict=False)]
        weights.append(own)
        rows.append(weights + [0.0] * (len(past) - count))
    return np.array(rows, float)


def extrapolation(time: float, past: Sequence[float]) -> np.ndarray:
    """The weights of all the values."""
    return extrapolations(time, tuple(past))[-1]
