"""New lines for a grid, so that the error falls by a given factor with few cells.

Each interval on each axis has a share m of the error. Dividing it into s parts leaves m / sᵠ, where
q is the order. The cells are fewest if all axes are left with the same error, and if within an axis
s is in proportion to the (q + 1)th root of m.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...mesh.lines import GridLines

_WEIGHT_OF_WIDTHS = 0.02
"""On each axis, the weight of an error that goes with the intervals' widths alone, beside the
estimated one. The estimates by themselves would never refine where the solution seems smooth."""
_CONSTANT_BELOW = 1e-4
"""Along an axis with a smaller part in the error, the solution counts as constant."""
_LEAST_POWER = 0.1
"""Each interval shrinks by at least this power of the gain, which is a third of what a smooth
solution would need."""
_NUDGE = 1.15
"""The factor by which a gain changes until the number of cells is right."""
_LARGEST_LOGARITHM, _BISECTIONS = 30.0, 20
"""The range on either side of 0 in which the common factor's logarithm is sought, and the steps."""
_ROUNDED_DOWN = 0.3
"""A number of intervals is rounded down only by less than this. So it is rounded up sooner than
down, but not for round-off alone."""


class Regridding:
    """Finds finer lines for a grid. Lines are given as one array of places for each axis.

    `shares` are each cell's part in the error, as (cell, axis). The `knots` on each axis stay
    lines. If it `halves`, each interval gets at least two parts.
    """

    def __init__(
        self,
        lines: GridLines,
        shares: np.ndarray,
        order: float,
        knots: Sequence[np.ndarray],
        *,
        halves: bool,
    ) -> None:
        self._old_lines = lines.places
        self._knots = knots
        self._order = order
        self._halves = halves
        if not shares.any():
            shares = np.ones(shares.shape)
        self._shares = []  # by axis and interval
        for axis, places in enumerate(lines.places):
            estimated = np.bincount(lines.indices[axis], shares[:, axis]) / shares.sum()
            widths = np.diff(places)
            by_width = (widths / widths.max()) ** (order + 1)
            weight = _WEIGHT_OF_WIDTHS * max(estimated.sum(), 1e-30)
            self._shares.append(estimated + weight * by_width / by_width.sum())
        self._error = sum(of_axis.sum() for of_axis in self._shares)

    def lines(self, gain: float, range_of_cells: tuple[float, float]) -> list[np.ndarray]:
        """Find lines that lower the error by the factor `gain`, as far as the cells allow.

        `range_of_cells` has the fewest and the most that the new grid should have.
        """
        fewest_cells, most_cells = range_of_cells
        lines = self._lines_for(gain)
        while _cells_between(lines) < fewest_cells:
            gain *= _NUDGE
            lines = self._lines_for(gain)
        while _cells_between(lines) > most_cells:
            if gain <= 1:
                return self._evenly_refined(most_cells)
            gain = max(gain / _NUDGE, 1)
            lines = self._lines_for(gain)
        return lines

    def gain(self, lines: list[np.ndarray]) -> float:
        """The factor by which these lines should lower the error."""
        error_left = 0.0
        for shares, old, new in zip(self._shares, self._old_lines, lines, strict=True):
            # By old interval, the number of new ones in it, which need not be whole.
            parts = np.diff(np.interp(old, new, np.arange(len(new))))
            error_left += shares @ parts**-self._order
        return float(self._error / error_left)

    def _evenly_refined(self, most_cells: float) -> list[np.ndarray]:
        """As many lines as so many cells allow, or the old ones if that is no more."""
        old_lines = self._old_lines
        factor = (most_cells / _cells_between(old_lines)) ** (1 / len(old_lines))
        counts = [len(places) - 1 for places in old_lines]
        # Each axis aims one interval lower, which leaves room for rounding up.
        parts = [np.full(count, max(factor - 1 / count, 1)) for count in counts]
        lines = list(map(_divided, old_lines, parts, self._knots))
        return lines if _cells_between(lines) <= most_cells else old_lines

    def _lines_for(self, gain: float) -> list[np.ndarray]:
        return list(map(_divided, self._old_lines, self._parts(gain), self._knots))

    def _parts(self, gain: float) -> list[np.ndarray]:
        """By axis and interval, the number s of parts for this gain. It need not be whole."""
        q = self._order
        fewest = [self._fewest_parts(gain, m.sum()) for m in self._shares]
        roots = [m ** (1 / (q + 1)) for m in self._shares]
        # The second factor leaves each axis with the same error.
        proportions = [root * root.sum() ** (1 / q) for root in roots]
        # The error falls steadily with a common factor, which bisection finds by its logarithm.
        low, high = -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            parts = [
                np.maximum(np.exp(middle) * proportion, floor)
                for proportion, floor in zip(proportions, fewest, strict=True)
            ]
            error = sum(m @ s**-q for m, s in zip(self._shares, parts, strict=True))
            if error > self._error / gain:
                low = middle
            else:
                high = middle
        return parts

    def _fewest_parts(self, gain: float, part_of_axis: float) -> float:
        """The fewest parts for an interval on an axis with this part in the error.

        Two passes are blind to an error that arises where their cells are the same. So every
        interval is divided at least a little.
        """
        if self._halves:
            return 2.0
        return gain**_LEAST_POWER if part_of_axis > _CONSTANT_BELOW else 1.0


def _divided(places: np.ndarray, parts: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Lines with about so many `parts` in each interval, and a whole number between two knots."""
    # The new lines are evenly spaced in a coordinate that counts the parts along the axis.
    at_places = np.r_[0, np.cumsum(parts)]
    at_knots = np.interp(knots, places, at_places)
    between_knots = np.maximum(np.ceil(np.diff(at_knots) - _ROUNDED_DOWN), 1).astype(int)
    numbers_of_knots = np.r_[0, np.cumsum(between_knots)]
    at_lines = np.interp(np.arange(numbers_of_knots[-1] + 1), numbers_of_knots, at_knots)
    lines = np.interp(at_lines, at_places, places)
    lines[numbers_of_knots] = knots
    return lines


def _cells_between(lines: list[np.ndarray]) -> int:
    return math.prod(len(places) - 1 for places in lines)
