"""Uniform B-splines. One of the order m is a piecewise polynomial of degree m − 1 on m intervals.

Positions are in units of the grid's spacing, and the knots are the integers.
"""

import math

import numpy as np

_ALIASES = np.arange(-8, 9)[:, None]
"""The Fourier transform decays so fast that only these multiples of 2π count in a sum over all."""


def values(positions: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval of each position, and the splines that reach it, as (spline, *positions).

    Spline j of the result starts at the knot `interval + j − (order − 1)`.
    """
    intervals = np.floor(positions)
    fraction = positions - intervals
    splines = [np.ones_like(fraction)]
    for degree in range(1, order):  # This is the recursion of Cox and de Boor.
        rising = [(fraction + degree - 1 - j) * spline for j, spline in enumerate(splines)]
        falling = [(j + 1 - fraction) * spline for j, spline in enumerate(splines)]
        pairs = zip([0, *rising], [*falling, 0], strict=True)
        splines = [(up + down) / degree for up, down in pairs]
    return intervals.astype(int), np.array(splines)


def spread(
    positions: np.ndarray, weights: np.ndarray, order: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Sum weights · B(position − j) for each node j of a periodic grid, where B is centred on 0.

    The positions are (axis, point), and the order is even.
    """
    nodes, shares = np.zeros((1, len(weights)), int), weights[None]
    for along_axis, count in zip(positions, shape, strict=True):
        intervals, splines = values(along_axis, order)
        reached = (intervals + np.arange(order)[:, None] + 1 - order // 2) % count
        nodes = (count * nodes[:, None] + reached).reshape(-1, len(weights))
        shares = (shares[:, None] * splines).reshape(-1, len(weights))
    return np.bincount(nodes.ravel(), shares.ravel(), math.prod(shape)).reshape(shape)


def transform(angles: np.ndarray, order: int) -> np.ndarray:
    """Return the centred spline's Fourier transform, at these wavenumbers times the spacing."""
    return np.sinc(angles / (2 * np.pi)) ** order


def gram_symbol(angles: np.ndarray, order: int) -> np.ndarray:
    """Return the eigenvalues of the splines' mass matrix, for the waves of these `angles`."""
    return transform(angles + 2 * np.pi * _ALIASES, 2 * order).sum(axis=0)
