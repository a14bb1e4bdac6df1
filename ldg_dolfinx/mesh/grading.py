"""Dividing an interval into cells that get smaller towards one end or both."""

import numpy as np

from ..base.errors import InputError

_NARROWEST = 1e-8
"""The least width of a cell, as a share of the interval's length.

A narrower cell could not be told from the side that it touches.
"""
_SHORTEST = 1e-4
"""For that limit, the length counts as at least this share of the largest |coordinate|."""
_STEEPEST = 10.0
"""The largest factor between the widths of neighbours that still counts as a grading."""
_GROWTH_TOLERANCE = 1e-15
"""The logarithm of the factor is found to round-off, so that the cells fill the interval."""


def graded(
    lower: float, upper: float, cells: int, first: float | None, last: float | None
) -> np.ndarray:
    """Return the ends of cells that grow by one factor from the widths `first` and `last`.

    Those are the widths at `lower` and at `upper`, or None for an end that is not graded. A width
    that equal cells already meet changes nothing.
    """
    from scipy.optimize import brentq  # slow to import, and few runs need it

    length = upper - lower
    widths = np.array([first or np.inf, last or np.inf])
    if widths.min() * cells >= length:
        return np.linspace(lower, upper, cells + 1)
    narrowest = _NARROWEST * max(length, _SHORTEST * max(-lower, upper))
    if widths.min() < narrowest:
        raise InputError(
            f"finest must be at least {narrowest:.2g} in this box, not {widths.min():g}."
        )
    indices = np.arange(cells)
    steps_from_ends = np.array([indices, indices[::-1]])

    def shares_of_length(log_factor: float) -> np.ndarray:
        """Give each cell the smaller of the widths that it has when counted from either end."""
        logarithms = np.log(widths / length)[:, None] + log_factor * steps_from_ends
        return np.exp(logarithms.min(axis=0).clip(max=1))  # the clip prevents an overflow

    def excess(log_factor: float) -> float:
        return shares_of_length(log_factor).sum() - 1

    if excess(np.log(_STEEPEST)) < 0:
        raise InputError(
            f"{cells} cells cannot grow smoothly from {widths.min():g} to fill {length:g}. Use "
            "more cells, or a larger `finest`."
        )
    shares = shares_of_length(brentq(excess, 0, np.log(_STEEPEST), xtol=_GROWTH_TOLERANCE))
    return np.append(lower + length * (shares.cumsum() - shares), upper)
