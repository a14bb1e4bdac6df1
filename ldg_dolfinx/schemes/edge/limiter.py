"""The limits of the density that reactions see, and that density for Newton's method.

limiter.h says how it is made. The residual has it at the points, and a Jacobian as a polynomial.
"""

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import largest
from ...base.thresholds import MARGIN
from ...formulas.instant import Instant
from ...mesh.spaces.packed import aligned_zeros, in_lanes, in_packs
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Context, Start
from ...physics.scales.mobility import largest_magnitudes, states_up_to
from ...physics.scales.scales import Scales
from .fronts import FrontFinder
from .gradient import Gradient
from .iterate import EdgeIterate

_DIFFERENCE = np.sqrt(np.finfo(float).eps)
_NEAR_A_FRONT = 2
"""Cells. A front moves about as far in an implicit step. Beyond them only the bounds apply."""


class Limiter:
    """peakless: by species, whether its narrow peaks are false, and are cut off near a front."""

    def __init__(self, own: Discretization, gradient: Gradient, fronts: FrontFinder) -> None:
        self._basis, self._parts, self._averages = own.basis, own.equations.parts, own.averages
        self._gradient, self._fronts = gradient, fronts
        self._projection = (own.basis.table * own.basis.rule[1]).T
        N = self._parts.species
        self._bounds = np.tile([-np.inf, np.inf], (own.basis.owned, N, 1))
        self._bounds[:, self._parts.bounded[:N], 0] = 0
        self.peakless = _have_no_narrow_peaks(own)

    def limits(self, context: Context) -> np.ndarray:
        """The lowest and the highest value, as (owned cell, species, 2).

        Near a front they are those that any cell vouched for at the start of the stage, so that no
        reaction sees a false peak. Elsewhere they are the bounds.
        """
        if context.start is None or not self.peakless.any():
            return self._bounds
        return self._near_fronts(context.start, context.scales, context.frozen_instant)

    def __call__(self, point: EdgeIterate) -> np.ndarray:
        """The coefficients of the limited P."""
        limited, cells = point.X.copy(), self._beyond_limits(point)
        limited[cells] = self._limited(point.X[cells], cells, point.limits)
        return limited

    def slopes(self, point: EdgeIterate) -> np.ndarray:
        """Their derivatives in P's, as (cell, i and a, j and b)."""
        count, species, size = point.X.shape
        slopes = np.tile(np.eye(species * size), (count, 1, 1))
        cells, limited = self.limited_slopes(point)
        slopes[cells] = limited
        return slopes

    @keeps_last_result
    def limited_slopes(self, point: EdgeIterate) -> tuple[np.ndarray, np.ndarray]:
        """The cells in which it acts, and its `slopes` there, by differences."""
        cells, (_, species, size) = self._beyond_limits(point), point.X.shape
        P, length = point.X[cells], species * size
        magnitudes = np.maximum(np.abs(P).max(axis=2), point.traces[:species])
        steps = _DIFFERENCE * magnitudes.repeat(size, axis=1)
        # The first of each cell's copies is left as it is.
        moves = steps[:, None] * np.eye(length + 1, length, -1)
        copies = (P.reshape(len(P), 1, length) + moves).reshape(-1, species, size)
        limited = self._limited(copies, cells.repeat(length + 1), point.limits)
        limited = limited.reshape(moves.shape)
        return cells, (limited[:, 1:] - limited[:, :1]).mT / steps[:, None]

    def _near_fronts(self, start: Start, scales: Scales, instant: Instant) -> np.ndarray:
        N = self._parts.species
        ranges, distances = self._fronts.at_start(start, scales, instant)
        lowest, highest = (ranges.vouched + MARGIN * ranges.sizes)[:, :N] * [[-1], [1]]
        vouched = np.stack([np.maximum(lowest, self._bounds[..., 0]), highest + 0 * distances], -1)
        near = (distances <= _NEAR_A_FRONT) & self.peakless
        return np.where(near[..., None], vouched, self._bounds)

    @keeps_last_result
    def _beyond_limits(self, point: EdgeIterate) -> np.ndarray:
        """The cells in which it acts."""
        values, limits = self._basis.at_points(point.X), point.limits
        beyond = ((values < limits[..., :1]) | (values > limits[..., 1:])).any(axis=(1, 2))
        complements = self._parts.of(values.mT)[..., self._parts.species :]
        return np.flatnonzero(beyond | (complements < 0).any(axis=(1, 2)))

    def _limited(self, P: np.ndarray, cells: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Of polynomials in these cells."""
        rows, gradient = in_packs(np.arange(len(P))).ravel(), self._gradient
        given = [in_lanes(v) for v in (P[rows], self._averages[cells[rows]], limits[cells[rows]])]
        values = aligned_zeros(len(given[0]), P.shape[1], len(self._projection))
        gradient.library.limited(gradient.record, self._parts.record, len(values), *given, values)
        by_cell = np.moveaxis(values, -1, 1).reshape(len(rows), *values.shape[1:3])
        return by_cell[: len(P)] @ self._projection


def _have_no_narrow_peaks(own: Discretization) -> np.ndarray:
    """By species that a flow carries or a reaction reads, whether its narrow peaks are false.

    Where reactions or a potential heap a species up, a peak that is narrower than a cell may be
    true, and a fast reaction must see it to saturate.
    """
    equations, graphs, species = own.equations, own.inventory.graphs, range(own.equations.size)
    read = np.isin(
        species, [j for i, j in equations.structure.reactions if i < equations.fields.first]
    )
    if read.any():
        zero = graphs.number(0.0)
        gains = [graphs.operation("max_value", f, zero) for f in own.inventory.reaction.roots]
        box = states_up_to(equations, np.full(equations.size, np.inf))
        read &= largest(own.basis.comm, largest_magnitudes(gains, own.basis, box).any(axis=0)) == 0
    return (read & (not equations.has_potential)) | np.isin(species, equations.carried)
