"""New lines for a grid, so that the error falls by a given factor with few cells.

Each axis has its own part of the error, and each interval on it a share m of that. Dividing an
interval into s parts leaves m / sᵠ, where q is the order. The fewest cells give each axis the same
part, and each interval an s in proportion to the (q + 1)th root of its share.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...mesh.lines import Lines

_BLIND = 0.02
"""Of an axis's part, the weight of the intervals' widths beside the estimates, which never look at
what seems smooth."""
_CONSTANT = 1e-4
"""Along an axis with a smaller part in the error, the solution counts as constant."""
_EVERYWHERE = 0.1
"""Each interval shrinks by at least this power of the gain, which is a third of what a smooth
solution would need."""
_NUDGE = 1.15
"""The factor by which a gain changes until the number of cells is right."""


class Regridding:
    """`shares` are each cell's part in the error, as (cell, axis). The `knots` on each axis stay
    lines. If it `halves`, each interval gets at least two parts."""

    def __init__(
        self,
        lines: Lines,
        shares: np.ndarray,
        order: float,
        knots: Sequence[np.ndarray],
        *,
        halves: bool,
    ) -> None:
        self._places, self._knots, self._order = lines.places, knots, order
        self._halves, self._shares = halves, []
        shares = shares if shares.any() else np.ones(shares.shape)
        for axis, places in enumerate(lines.places):
            own = np.bincount(lines.indices[axis], shares[:, axis]) / shares.sum()
            blind = (np.diff(places) / np.diff(places).max()) ** (order + 1)
            self._shares.append(own + _BLIND * max(own.sum(), 1e-30) * blind / blind.sum())

    def lines(self, gain: float, cells: tuple[float, float]) -> list[np.ndarray]:
        """They lower the error by the `gain`. The least and the most `cells` come before that."""
        while _count(lines := self._lines(gain)) < cells[0]:
            gain *= _NUDGE
        while _count(lines) > cells[1]:
            if gain <= 1:
                return self._evenly(cells[1])
            gain = max(gain / _NUDGE, 1)
            lines = self._lines(gain)
        return lines

    def gain(self, lines: list[np.ndarray]) -> float:
        """The factor by which these lines should lower the error."""
        left = 0.0
        for shares, old, new in zip(self._shares, self._places, lines, strict=True):
            left += shares @ np.diff(np.interp(old, new, np.arange(len(new)))) ** -self._order
        return float(sum(own.sum() for own in self._shares) / left)

    def _evenly(self, most: float) -> list[np.ndarray]:
        """As many lines as `most` cells allow, if that is more than there are."""
        factor = (most / _count(self._places)) ** (1 / len(self._places))
        parts = [np.full(len(own) - 1, max(factor - 1 / (len(own) - 1), 1)) for own in self._places]
        lines = list(map(_divided, self._places, parts, self._knots))
        return lines if _count(lines) <= most else self._places

    def _lines(self, gain: float) -> list[np.ndarray]:
        return list(map(_divided, self._places, self._parts(gain), self._knots))

    def _parts(self, gain: float) -> list[np.ndarray]:
        """By axis and interval."""
        q, wanted = self._order, sum(own.sum() for own in self._shares) / gain
        least = [self._least_parts(gain, own.sum()) for own in self._shares]
        weights = [own ** (1 / (q + 1)) for own in self._shares]
        weights = [own * own.sum() ** (1 / q) for own in weights]
        # The error falls steadily with a common factor, which bisection finds by its logarithm.
        low, high = -30.0, 30.0
        for _ in range(20):
            middle = (low + high) / 2
            parts = list(map(np.maximum, [np.exp(middle) * own for own in weights], least))
            error = sum(m @ s**-q for m, s in zip(self._shares, parts, strict=True))
            low, high = (middle, high) if error > wanted else (low, middle)
        return parts

    def _least_parts(self, gain: float, part: float) -> float:
        """Two passes are blind to an error that arises where their cells are the same. So every
        interval is divided at least a little."""
        if self._halves:
            return 2.0
        return gain**_EVERYWHERE if part > _CONSTANT else 1.0


def _divided(places: np.ndarray, parts: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Lines with about so many `parts` in each interval, and a whole number between two knots."""
    counted = np.r_[0, np.cumsum(parts)]
    at_knots = np.interp(knots, places, counted)
    # It rounds up sooner than down, but not for round-off alone.
    counts = np.maximum(np.ceil(np.diff(at_knots) - 0.3), 1).astype(int)
    numbers = np.r_[0, np.cumsum(counts)]
    lines = np.interp(np.interp(np.arange(numbers[-1] + 1), numbers, at_knots), counted, places)
    lines[numbers] = knots
    return lines


def _count(lines: list[np.ndarray]) -> int:
    return math.prod(len(own) - 1 for own in lines)
