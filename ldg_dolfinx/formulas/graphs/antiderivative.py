"""The integral of a function of one density, across its jumps and up to its poles."""

from copy import copy

import numpy as np

from ...base.thresholds import MARGIN, RAMP, ROUND_OFF
from .evaluator import GraphEvaluator
from .graph import Node, On
from .operations import Interval

_NODES = (1 - np.cos(np.pi * np.arange(8) / 7)) / 2
"""They include a piece's ends, so a jump anywhere in it spoils the fit."""
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
_TO_LAST = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 7))[-2:]
_ACCURACY = 1e-8
"""Of a piece's values. Beside a pole, the function's own round-off is not much less."""
_MOST_PIECES = 2**17
_GAP = RAMP**2
"""Of the size: how near a pole the function is followed."""
_APPROACH = 7 / 8
"""Of the way to a pole. It leaves room for any peak within a cell that the mesh resolves."""


class Antiderivative:
    """Φ(ρ) = ∫a from 0, as a piecewise polynomial between `ends`, and linear beyond them.

    `a` is a function of the density `species`, which has this `size`. Where it ends or changes its
    sign at a pole, it keeps the value that it has on the side of `centre`.
    """

    def __init__(self, a: Node, species: int, size: float, ends: Interval, centre: float) -> None:
        from scipy.interpolate import PPoly  # slow to import

        self._a, self._species, self._size, self._program = a, species, size, GraphEvaluator([a])
        low, high = float(ends[0] / size), float(ends[1] / size)
        self._zones = [] if low else [self._zone(0.0, 1, whole=True)]
        poles = self._poles(low + _GAP, high)
        self.poles, self._reach = size * np.array(poles), np.inf
        for pole in sorted(poles, key=lambda s: abs(s - centre / size)):
            side = 1 if centre / size > pole else -1
            ends_here = not np.prod(self._plain(pole + np.array([-_GAP, _GAP]))) > 0
            self._zones.append(self._zone(pole, side, whole=ends_here))
            self._zones += [] if ends_here else [self._zone(pole, -side, whole=False)]
        starts, powers = self._pieces(low, high)
        outer = [np.eye(len(_NODES))[-1] * value for value in self._values(np.array([low, high]))]
        edges = np.r_[low - 1, starts, high, high + 1]
        self._slope = PPoly(np.array([outer[0], *powers, outer[1]]).T, edges)
        self._integral = self._slope.antiderivative()
        self._integral.c[-1] -= self._integral(0.0)
        grid = np.arange(low, high, RAMP)
        means = np.abs(np.diff(self._integral(grid)))
        typical = np.maximum(means[1:], np.median(means[np.abs(grid[1:]) <= 1]))
        self.steps = size * grid[1:-1][np.abs(np.diff(means)) > MARGIN * typical]
        """Where a changes by more than MARGIN within RAMP of the size."""

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        within = np.minimum(rho, self._reach)
        beyond = (rho - within) * self.slope(self._reach) if self._reach < np.inf else 0
        return self._size * self._integral(within / self._size) + beyond

    def slope(self, rho: np.ndarray | float) -> np.ndarray:
        return self._slope(np.minimum(rho, self._reach) / self._size)

    def short_of_poles(self, highest: float) -> "Antiderivative":
        """The same, but linear close to a pole that the `highest` density is still far from.

        A polynomial overshoots at a jump, and would else find any diffusivity there.
        """
        gaps, short = self.poles - highest, copy(self)
        gaps = gaps[gaps * (1 - _APPROACH) > _GAP * self._size]
        short._reach = highest + _APPROACH * gaps.min(initial=np.inf)
        return short

    def rounded(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a within RAMP of the size, which is continuous, and its derivative."""
        width = RAMP * self._size
        ends = np.array([rho + width, rho - width])
        return np.subtract(*self(ends)) / (2 * width), np.subtract(*self.slope(ends)) / (2 * width)

    def _plain(self, shares: np.ndarray) -> np.ndarray:
        return self._program.values({self._species: self._size * shares})[self._a] + 0 * shares

    def _values(self, shares: np.ndarray) -> np.ndarray:
        values = self._plain(shares)
        for start, end, value in reversed(self._zones):
            values[(shares >= start) & (shares <= end)] = value
        return np.where(np.isfinite(values), values, 0)

    def _zone(self, pole: float, side: int, *, whole: bool) -> tuple[float, float, float]:
        """The gap on one `side` of a pole, perhaps with all behind it, and the mean of a there.

        That is a power law's, so an integrable pole keeps its whole integral.
        """
        nearer, last = self._plain(pole + side * _GAP * np.array([0.5, 1]))
        with np.errstate(all="ignore"):
            rest = 1 - np.log2(nearer / last)
        start, end = sorted([-side * np.inf if whole else pole, pole + side * _GAP])
        return start, end, last / (rest if rest > RAMP else 1)

    def _poles(self, low: float, high: float) -> list[float]:
        """Where a is unbounded, or begins to be undefined."""
        starts, width = np.array([low]), high - low
        while len(starts) and width > ROUND_OFF:
            width /= 32
            starts = (starts[:, None] + width * np.arange(32)).ravel()
            bounds = self._bounds(starts, starts + width)[self._a]
            defined = ~np.isnan(self._plain(np.array([starts, starts + width])))
            unbounded = ~np.isfinite(bounds[0] + bounds[1]) & defined.any(axis=0)
            starts = starts[unbounded | (defined[0] != defined[1])][: _MOST_PIECES // 32]
        return starts[np.diff(starts, prepend=-np.inf) > _GAP].tolist()

    def _pieces(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Their starts in order, and the coefficients of each, the highest first."""
        starts, width = np.linspace(low, high, 64, endpoint=False), (high - low) / 64
        sizes = np.abs(self._values(np.linspace(max(low, -1), min(high, 1), 64)))
        typical, found = np.median(sizes[sizes > 0]) if sizes.any() else 0.0, []
        while len(starts):
            values = self._values(starts[:, None] + width * _NODES)
            allowed = _ACCURACY * np.abs(values).max(axis=1) + ROUND_OFF * typical / width
            rough = (np.abs(values @ _TO_LAST.T).max(axis=1) > allowed) | self._hides(starts, width)
            powers = values @ _TO_POWERS.T / width ** np.arange(len(_NODES))[::-1]
            flat = rough | (np.ptp(values, axis=1) <= allowed / 100)
            powers[flat] = np.outer(values[flat].mean(axis=1), np.eye(len(_NODES))[-1])
            rough &= width > 10 * ROUND_OFF and len(starts) < _MOST_PIECES
            found.append(np.c_[starts, powers][~rough])
            width /= 2
            starts = np.concatenate([starts[rough], starts[rough] + width])
        table = np.concatenate(found)
        table = table[table[:, 0].argsort()]
        return table[:, 0], table[:, 1:]

    def _hides(self, starts: np.ndarray, width: float) -> np.ndarray:
        """Whether a test or a table may have a feature between the nodes."""
        bounds, hides = self._bounds(starts, starts + width), np.zeros(len(starts), bool)
        for node in (node for node in self._program.nodes if On.STATE in node.depends):
            if node.is_test:
                hides |= bounds[node][0] != bounds[node][1]
            elif node.kind == "table":
                for axis, argument in zip(node.detail.axes, node.operands, strict=True):
                    first, last = (np.searchsorted(axis, end) for end in bounds[argument])
                    hides |= last - first > 1
        return hides

    def _bounds(self, starts: np.ndarray, ends: np.ndarray) -> dict:
        return self._program.bounds({self._species: (self._size * starts, self._size * ends)})
