"""Extremes of (cell, species, entry) arrays on this rank. NumPy is slow on such short axes."""

import numpy as np

from ..jit.native import load


def extremes(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The largest −value and value, as (2, species). Weights are by cell and species."""
    found = np.empty((2, values.shape[1]))
    load(__file__, "extremes.c").extremes(
        *values.shape, np.ascontiguousarray(values), 0 if weights is None else weights, found
    )
    return found


def peaks(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Each species' largest |value|."""
    return extremes(values, weights).max(axis=0, initial=0)
