"""Reductions and combinations of arrays (…, cell, species, entry) on this rank."""

import math
from collections.abc import Sequence

import numpy as np

from ...formulas.compiling.native import load


def extremes(values: np.ndarray) -> np.ndarray:
    """The largest −value and value, as (2, …, species)."""
    return _scan(values)[:2]


def peaks(values: np.ndarray) -> np.ndarray:
    """Each species' largest |value|."""
    return _scan(values)[2]


def squares(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each species' sum of squares, with weights by cell and species."""
    *outer, cells, species, length = values.shape
    sums = np.empty((*outer, species))
    library = load(__file__, "reductions.c")
    library.squares(math.prod(outer), cells, species, length, values, weights, sums)
    return sums


def combine(weights: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of the first `values` with these weights, or one for each row of them."""
    *outer, count = weights.shape
    sums = np.empty((*outer, *values[0].shape))
    library = load(__file__, "reductions.c")
    library.combine(math.prod(outer), count, values[0].size, weights, sums, *values)
    return sums


def by_cell(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """`values @ matrices`, with one small matrix for each cell."""
    (cells, species, rows), columns = values.shape, matrices.shape[2]
    products, library = np.empty((cells, species, columns)), load(__file__, "reductions.c")
    library.multiply(
        cells, species, rows, columns, np.ascontiguousarray(values), matrices, products
    )
    return products


def _scan(values: np.ndarray) -> np.ndarray:
    *outer, cells, species, length = values.shape
    found, values = np.empty((3, *outer, species)), np.ascontiguousarray(values)
    load(__file__, "reductions.c").extremes(math.prod(outer), cells, species, length, values, found)
    return found
