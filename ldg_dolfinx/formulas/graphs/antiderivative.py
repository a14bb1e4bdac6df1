"""The integral of a function of one density, across its jumps and up to its poles.

The function is fitted by polynomials on pieces, which are halved until each fit is accurate. The
fit works in *shares*, which are densities divided by the species' size.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from ...base.thresholds import RAMP
from .evaluator import GraphEvaluator
from .graph import Node, On
from .operations import Interval

_DEGREE = 7
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
"""Chebyshev's points on [0, 1]. They include a piece's ends, so any jump in it spoils the fit."""
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
"""The matrix from values at the nodes to the coefficients of the powers, the highest first."""
_TO_CHEBYSHEV_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, _DEGREE))[-2:]
"""The matrix from those values to the last two Chebyshev coefficients, which measure the error."""
_ONE = np.eye(_DEGREE + 1)[-1]
"""The coefficients of the polynomial 1."""

_ACCURACY = 1e-8
"""A fit may be off by this share of the piece's values. Beside a pole, the function's own round-off
is not much less."""
_NEGLIGIBLE_AREA = 1e-13
"""A fit may also be off by so much that its integral is wrong by this share of a typical value."""
_CONSTANT_MARGIN = 100
"""A piece whose values vary by this factor less than its allowed error is fitted by a constant."""
_FIRST_PIECES = 64
_MOST_PIECES = 2**17
_NARROWEST_PIECE = 1e-12
"""Halving ends once so many pieces have one width, or once that is this share of the size."""
_TYPICAL_SAMPLES = 64
"""The function's typical value is the median of so many."""

_POLE_SPLIT = 32
_POLE_RESOLUTION = 1e-13
"""The search for poles splits each suspect piece into so many, down to this share of the size."""
_GAP = RAMP**2
"""The function is followed to within this share of the size from a pole."""
_LEAST_INTEGRABILITY = 1e-3
"""A pole like distance⁻ᵖ counts as integrable if 1 − p exceeds this."""
_APPROACH = 7 / 8
"""`short_of_poles` follows the function for this share of the way to a pole. That leaves room for
any peak within a cell that the mesh resolves."""
_LEAST_JUMP = 0.01
"""The function has a step where it changes by more than this share within RAMP of the size."""


class _Plateau(NamedTuple):
    """A range of shares beside or behind a pole, in which a constant replaces the function."""

    start: float
    end: float
    value: float


class Antiderivative:
    """Φ(ρ) = ∫a from 0 to ρ, as a piecewise polynomial between `ends`, and linear beyond them.

    `a` is a function of the density `species`, which has this `size`. Where it ends or changes its
    sign at a pole, it keeps the value that it has on the side of the density `centre`.

    poles: the densities at which a is unbounded, or begins to be undefined, in order.
    steps: the densities at which a jumps or is very steep, in order.
    """

    def __init__(self, a: Node, species: int, size: float, ends: Interval, centre: float) -> None:
        from scipy.interpolate import PPoly  # It is slow to import.

        self._a = a
        self._species = species
        self._size = size
        self._evaluator = GraphEvaluator([a])
        self._linear_from = np.inf
        low, high = float(ends[0] / size), float(ends[1] / size)

        poles = self._find_poles(low + _GAP, high)
        self.poles = size * np.array(poles)
        self._plateaus = self._plateaus_around(poles, centre / size, starts_at_zero=low == 0)

        starts, coefficients = self._fit_pieces(low, high)
        # A constant piece on either side makes Φ linear beyond the ends.
        below, above = np.outer(self._bounded_values(np.array([low, high])), _ONE)
        edges = np.r_[low - 1, starts, high, high + 1]
        self._slope = PPoly(np.array([below, *coefficients, above]).T, edges)
        self._integral = self._slope.antiderivative()
        self._integral.c[-1] -= self._integral(0.0)
        self.steps = size * self._find_steps(low, high)

    def __call__(self, rho: np.ndarray) -> np.ndarray:
        """Φ at these densities."""
        within = np.minimum(rho, self._linear_from)
        integral = self._size * self._integral(within / self._size)
        if self._linear_from < np.inf:
            return integral + (rho - within) * self.slope(self._linear_from)
        return integral

    def slope(self, rho: np.ndarray | float) -> np.ndarray:
        """Φ' at these densities, which is the fit of a."""
        return self._slope(np.minimum(rho, self._linear_from) / self._size)

    def short_of_poles(self, highest: float) -> "Antiderivative":
        """A copy that is linear close to a pole which the `highest` density is still far from.

        A polynomial density overshoots at a jump, and could else find any diffusivity there.
        """
        distances = self.poles - highest
        is_far_above = distances * (1 - _APPROACH) > _GAP * self._size
        shortened = copy(self)
        shortened._linear_from = highest + _APPROACH * distances[is_far_above].min(initial=np.inf)
        return shortened

    def rounded(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a within RAMP of the size from ρ, which is continuous, and its derivative."""
        width = RAMP * self._size
        ends = np.array([rho + width, rho - width])
        integral_above, integral_below = self(ends)
        slope_above, slope_below = self.slope(ends)
        mean = (integral_above - integral_below) / (2 * width)
        return mean, (slope_above - slope_below) / (2 * width)

    def _exact_values(self, shares: np.ndarray) -> np.ndarray:
        """The values of a as it is written, in the shape of `shares` even if it is constant."""
        values = self._evaluator.values({self._species: self._size * shares})
        return values[self._a] + 0 * shares

    def _bounded_values(self, shares: np.ndarray) -> np.ndarray:
        """The values of a with its plateaus, and with 0 wherever it is still not finite."""
        values = self._exact_values(shares)
        # Where plateaus overlap, the first one counts.
        for start, end, value in reversed(self._plateaus):
            values[(shares >= start) & (shares <= end)] = value
        return np.where(np.isfinite(values), values, 0)

    def _bounds(self, starts: np.ndarray, width: float) -> dict[Node, Interval]:
        """The bounds of all of a's nodes on these pieces."""
        densities = self._size * starts, self._size * (starts + width)
        return self._evaluator.bounds({self._species: densities})

    def _find_poles(self, low: float, high: float) -> list[float]:
        """The shares at which a is unbounded, or begins to be undefined."""
        starts = np.array([low])
        width = high - low
        while len(starts) and width > _POLE_RESOLUTION:
            width /= _POLE_SPLIT
            starts = (starts[:, None] + width * np.arange(_POLE_SPLIT)).ravel()
            least, largest = self._bounds(starts, width)[self._a]
            at_start, at_end = ~np.isnan(self._exact_values(np.array([starts, starts + width])))
            is_unbounded = ~np.isfinite(least + largest) & (at_start | at_end)
            ends_within = at_start != at_end
            starts = starts[is_unbounded | ends_within][: _MOST_PIECES // _POLE_SPLIT]
        # Suspect pieces that follow each other closely belong to one pole.
        return starts[np.diff(starts, prepend=-np.inf) > _GAP].tolist()

    def _plateaus_around(
        self, poles: list[float], centre: float, *, starts_at_zero: bool
    ) -> list[_Plateau]:
        """The plateaus of the poles, from the `centre` outwards. A start at 0 counts as a pole."""
        plateaus = []
        if starts_at_zero:
            plateaus.append(self._plateau(0.0, side=1, extends_behind=True))
        for pole in sorted(poles, key=lambda share: abs(share - centre)):
            side = 1 if centre > pole else -1
            keeps_sign = np.prod(self._exact_values(pole + np.array([-_GAP, _GAP]))) > 0
            plateaus.append(self._plateau(pole, side, extends_behind=not keeps_sign))
            if keeps_sign:
                plateaus.append(self._plateau(pole, -side, extends_behind=False))
        return plateaus

    def _plateau(self, pole: float, side: int, *, extends_behind: bool) -> _Plateau:
        """The plateau in the gap on one `side` of a pole, ±1, and perhaps in all that lies behind.

        Its value is the mean in the gap of a power law that is fitted to a. So an integrable pole
        keeps its whole integral.
        """
        halfway, at_edge = self._exact_values(pole + side * _GAP * np.array([0.5, 1]))
        with np.errstate(all="ignore"):
            order = np.log2(halfway / at_edge)
        mean = at_edge / (1 - order) if 1 - order > _LEAST_INTEGRABILITY else at_edge
        inner_end = -side * np.inf if extends_behind else pole
        start, end = sorted([inner_end, pole + side * _GAP])
        return _Plateau(start, end, mean)

    def _fit_pieces(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Fit a between two shares. Return the pieces' starts in order, and their coefficients.

        The coefficients are (piece, power), for the distance from the start, the highest first.
        """
        typical = self._typical_value(low, high)
        starts = np.linspace(low, high, _FIRST_PIECES, endpoint=False)
        width = (high - low) / _FIRST_PIECES
        final_starts = []
        final_coefficients = []
        while len(starts):
            coefficients, is_rough = self._fit(starts, width, typical)
            may_halve = width > _NARROWEST_PIECE and len(starts) < _MOST_PIECES
            is_halved = is_rough & may_halve
            final_starts.append(starts[~is_halved])
            final_coefficients.append(coefficients[~is_halved])
            width /= 2
            starts = np.concatenate([starts[is_halved], starts[is_halved] + width])
        starts = np.concatenate(final_starts)
        order = starts.argsort()
        return starts[order], np.concatenate(final_coefficients)[order]

    def _typical_value(self, low: float, high: float) -> float:
        """The median of |a| where it is not 0, for densities up to the species' size."""
        shares = np.linspace(max(low, -1), min(high, 1), _TYPICAL_SAMPLES)
        magnitudes = np.abs(self._bounded_values(shares))
        return np.median(magnitudes[magnitudes > 0]) if magnitudes.any() else 0.0

    def _fit(
        self, starts: np.ndarray, width: float, typical: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit a on pieces of one width. Return their coefficients, and whether each is too rough.

        A rough piece gets its mean value, in case it cannot be halved any more.
        """
        values = self._bounded_values(starts[:, None] + width * _NODES)
        allowed = _ACCURACY * np.abs(values).max(axis=1) + _NEGLIGIBLE_AREA * typical / width
        errors = np.abs(values @ _TO_CHEBYSHEV_TAIL.T).max(axis=1)
        is_rough = (errors > allowed) | self._may_hide_feature(starts, width)
        coefficients = values @ _TO_POWERS.T / width ** np.arange(_DEGREE + 1)[::-1]
        is_constant = is_rough | (np.ptp(values, axis=1) <= allowed / _CONSTANT_MARGIN)
        coefficients[is_constant] = np.outer(values[is_constant].mean(axis=1), _ONE)
        return coefficients, is_rough

    def _may_hide_feature(self, starts: np.ndarray, width: float) -> np.ndarray:
        """For each piece, whether a test or a table may have a feature between the nodes."""
        bounds = self._bounds(starts, width)
        may_hide = np.zeros(len(starts), bool)
        for node in self._evaluator.nodes:
            if On.STATE not in node.depends:
                continue
            if node.is_test:
                must_hold, may_hold = bounds[node]
                may_hide |= must_hold != may_hold
            elif node.kind == "table":
                for axis, argument in zip(node.detail.axes, node.operands, strict=True):
                    first, last = (np.searchsorted(axis, end) for end in bounds[argument])
                    may_hide |= last - first > 1
        return may_hide

    def _find_steps(self, low: float, high: float) -> np.ndarray:
        """The shares at which a's integrals over two adjacent ramps differ by over _LEAST_JUMP."""
        grid = np.arange(low, high, RAMP)
        areas = np.abs(np.diff(self._integral(grid)))
        typical = np.maximum(areas[1:], np.median(areas[np.abs(grid[1:]) <= 1]))
        return grid[1:-1][np.abs(np.diff(areas)) > _LEAST_JUMP * typical]
