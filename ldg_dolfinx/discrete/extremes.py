"""Extremes of (cell, species, entry) arrays on this rank. NumPy is slow on such short axes."""

import numpy as np

from ..jit.native import load


def extremes(values: np.ndarray) -> np.ndarray:
    """The largest −value and value, as (2, species)."""
    return _scan(values, None)[:2]


def peaks(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Each species' largest |value|, with weights by cell and species."""
    return _scan(values, weights)[2]


def _scan(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    found = np.empty((3, values.shape[1]))
    load(__file__, "extremes.c").extremes(
        *values.shape, np.ascontiguousarray(values), 0 if weights is None else weights, found
    )
    return found
