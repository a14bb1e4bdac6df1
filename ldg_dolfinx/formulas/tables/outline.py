"""The shape of a measured curve, without its noise."""

import numpy as np

_CORNER_TOLERANCE = 3e-3
"""Rows that a polygon through the others misses by less than this share of the range are not
corners: no step is made to land on them."""
_MOST_REFINEMENTS = 30
"""After so many rounds, all rows count as corners where the polygon still misses any."""
_BLOCK_ROWS = 32
"""Each level of noise is estimated from so many rows."""
_PEAK_OVER_QUARTILE = 2.4
"""Six standard deviations of Gaussian noise, over the upper quartile of its third differences."""
_LEAST_EVEN_GAP = 1 / 4
"""A block's rows are evenly spaced if its least gap exceeds this share of its mean gap."""
_LOUDEST_OVER_MEDIAN = 3
"""No block's noise is taken to exceed the median of all blocks by more than this factor."""
_LOUDEST_SHARE = 0.2
"""What is louder than this share of the largest value is taken for a signal."""


def corners(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether the curve bends at each row, by Douglas and Peucker's simplification.

    Each round adds to each side of the polygon the row that it misses most.
    """
    is_corner = np.isin(np.arange(len(x)), [0, len(x) - 1])
    allowed = np.maximum(_CORNER_TOLERANCE * np.ptp(y), _noise(x, y))
    for _ in range(_MOST_REFINEMENTS):
        excess = np.abs(y - np.interp(x, x[is_corner], y[is_corner])) - allowed
        side_of_row = is_corner.cumsum() - 1
        worst_on_side = np.maximum.reduceat(excess, np.flatnonzero(is_corner))[side_of_row]
        is_on_poor_side = worst_on_side > 0
        if not is_on_poor_side.any():
            break
        is_corner |= is_on_poor_side & (excess == worst_on_side)
    return is_corner | is_on_poor_side


def is_noisy(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the curve's noise is large enough to pass for corners."""
    scale = min(np.ptp(y), np.median(np.abs(y)))
    return bool(_noise(x, y).max() > _CORNER_TOLERANCE * scale)


def _noise(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each row, how far noise alone may take it from the curve.

    That is 0 unless the rows are evenly spaced, and most of the record is noisy. For error control
    must meet the noise wherever it looks.
    """
    blocks = (len(x) - 4) // _BLOCK_ROWS  # There are four fewer fourth differences than rows.
    if blocks < 2:
        return 0 * x

    def differences(values: np.ndarray, order: int) -> np.ndarray:
        """The magnitudes of the differences of this order, as (block, row)."""
        return np.abs(np.diff(values, order))[: blocks * _BLOCK_ROWS].reshape(blocks, -1)

    gaps = differences(x, 1)
    is_even = gaps.min(axis=1) > _LEAST_EVEN_GAP * gaps.mean(axis=1)
    third, fourth = np.quantile([differences(y, 3), differences(y, 4)], 0.75, axis=2)
    # The differences of noise grow with their order, and those of a smooth curve shrink.
    levels = np.where(is_even & (fourth > third), _PEAK_OVER_QUARTILE * third, 0.0)
    loudest = min(_LOUDEST_OVER_MEDIAN * np.median(levels), _LOUDEST_SHARE * np.abs(y).max())
    block_of_row = np.minimum(np.arange(len(x)) // _BLOCK_ROWS, blocks - 1)
    return np.minimum(levels, loudest)[block_of_row]
