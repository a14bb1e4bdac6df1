"""Reductions and combinations of arrays (…, cell, species, entry), by the routines of reductions.c.

They see this rank's cells alone, and do not communicate.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...formulas.compiling.native import load


def extremes(values: np.ndarray) -> np.ndarray:
    """Return each species' largest −value and its largest value, as (2, …, species).

    Both are infinite if one of its values is not finite.
    """
    return _extremes_and_peaks(values)[:2]


def peaks(values: np.ndarray) -> np.ndarray:
    """Return each species' largest |value| as (…, species), or infinity if one is not finite."""
    return _extremes_and_peaks(values)[2]


def squares(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each species' Σ weight · value² as (…, species), for `weights` (cell, species)."""
    *outer, cells, species, length = values.shape
    sums = np.empty((*outer, species))
    library = load(__file__, "reductions.c")
    library.squares(math.prod(outer), cells, species, length, values, weights, sums)
    return sums


def combine(weights: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
    """Return Σₖ weights[…, k] · values[k], with the shape (…, *shape of the values).

    The values may have any one shape. Those beyond the last weight are left out.
    """
    *outer, count = weights.shape
    sums = np.empty((*outer, *values[0].shape))
    library = load(__file__, "reductions.c")
    library.combine(math.prod(outer), count, values[0].size, weights, sums, *values)
    return sums


def by_cell(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return `values @ matrices`, for values (cell, species, a) and small matrices (cell, a, b)."""
    cells, species, rows = values.shape
    columns = matrices.shape[2]
    values = np.ascontiguousarray(values)
    products = np.empty((cells, species, columns))
    library = load(__file__, "reductions.c")
    library.multiply(cells, species, rows, columns, values, matrices, products)
    return products


def _extremes_and_peaks(values: np.ndarray) -> np.ndarray:
    """Return the largest −value, value and |value|, as (3, …, species)."""
    *outer, cells, species, length = values.shape
    values = np.ascontiguousarray(values)
    largest = np.empty((3, *outer, species))
    library = load(__file__, "reductions.c")
    library.extremes(math.prod(outer), cells, species, length, values, largest)
    return largest
