"""The shape of a measured curve, without its noise."""

import numpy as np

_CORNER = 3e-3
"""Rows that a polygon through the others misses by less than this share of the range are not
corners: no step is made to land on them."""
_BLOCK = 32
"""The rows from which a level of noise is estimated."""
_PEAKS = 2.4
"""Six standard deviations of Gaussian noise, over the upper quartile of its third differences."""
_LOUDEST = 0.2
"""Of the largest value. What is louder is taken for a signal."""


def corners(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether the curve bends at each row, by Douglas and Peucker's simplification."""
    kept = np.isin(np.arange(len(x)), [0, len(x) - 1])
    allowed = np.maximum(_CORNER * np.ptp(y), _noise(x, y))
    for _ in range(30):
        excess = np.abs(y - np.interp(x, x[kept], y[kept])) - allowed
        worst = np.maximum.reduceat(excess, np.flatnonzero(kept))[kept.cumsum() - 1]
        if not (worst > 0).any():
            break
        kept |= (worst > 0) & (excess == worst)
    return kept | (worst > 0)


def is_noisy(x: np.ndarray, y: np.ndarray) -> bool:
    return bool(_noise(x, y).max() > _CORNER * min(np.ptp(y), np.median(np.abs(y))))


def _noise(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By row, how far noise alone may take it. That is 0 unless rows are evenly spaced, and most of
    the record is noisy: error control must meet the noise wherever it looks."""
    blocks = (len(x) - 4) // _BLOCK
    if blocks < 2:
        return 0 * x
    gaps, *differences = (
        np.abs(np.diff(z, k))[: blocks * _BLOCK].reshape(blocks, -1)
        for z, k in ((x, 1), (y, 3), (y, 4))
    )
    third, fourth = np.quantile(differences, 0.75, axis=2)  # of a smooth curve they shrink
    levels = _PEAKS * third * (fourth > third) * (gaps.min(axis=1) > gaps.mean(axis=1) / 4)
    levels = np.minimum(levels, min(3 * np.median(levels), _LOUDEST * np.abs(y).max()))
    return levels[np.minimum(np.arange(len(x)) // _BLOCK, blocks - 1)]
