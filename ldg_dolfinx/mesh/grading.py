"""Points of an interval that crowd towards one end or both."""

import numpy as np

from ..base.errors import InputError

_NARROWEST = 1e-8
"""As a share of the coordinates. Narrower cells could not be told from the side that they touch."""
_STEEPEST = 10.0
"""The largest factor between neighbours that still counts as a grading."""


def graded(
    lower: float, upper: float, cells: int, first: float | None, last: float | None
) -> np.ndarray:
    """The ends of cells that grow by one factor from these widths at the two ends.

    A width that equal cells already meet changes nothing.
    """
    from scipy.optimize import brentq  # slow to import, and few runs need it

    length, steps = upper - lower, np.arange(cells)
    widths = np.array([first or np.inf, last or np.inf])
    if widths.min() * cells >= length:
        return np.linspace(lower, upper, cells + 1)
    if widths.min() < (least := _NARROWEST * max(length, 1e-4 * max(-lower, upper))):
        raise InputError(f"finest must be at least {least:.2g} in this box, not {widths.min():g}.")

    def sizes(growth: float) -> np.ndarray:
        logarithms = np.log(widths / length)[:, None] + growth * np.array([steps, steps[::-1]])
        return np.exp(logarithms.min(axis=0).clip(max=1))

    if sizes(np.log(_STEEPEST)).sum() < 1:
        raise InputError(
            f"{cells} cells cannot grow smoothly from {widths.min():g} to fill {length:g}. Use "
            "more cells, or a larger `finest`."
        )
    shares = sizes(brentq(lambda growth: sizes(growth).sum() - 1, 0, np.log(_STEEPEST), xtol=1e-15))
    return np.append(lower + length * (shares.cumsum() - shares), upper)
