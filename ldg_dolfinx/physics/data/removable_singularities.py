"""The initial datum at a removable singularity, as that of sin(r)/r at r = 0.

There the formula gives NaN, and close by it may give round-off alone. Such a value is replaced by
the limit along a ray from inside the cell, if there is one.
"""

from collections.abc import Callable

import basix
import numpy as np

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, On
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.pieces import Pieces
from ...mesh.spaces.points import Points
from .inventory import Datum
from .poles import Poles

_NOISE = 1e-10
"""A value is kept if its round-off is below this share of the datum's size in the cell."""
_RAY_SHARES = 2.0 ** np.arange(-44, 1)
"""The places on a ray, as shares of the way from the singularity to its inner end."""
_EXTRAPOLATION = np.array([[8, -6, 1, 0], [0, 8, -6, 1]]) / 3
"""Two estimates of the limit from four places in a row, each by the parabola through three."""
_AGREEMENT = 1e-3
"""If the two estimates differ by more than this share of the datum's size, there is no limit."""
_RAYS_PER_BATCH = 2**12


class RemovableSingularities:
    """Fills in a datum's values where its formula fails. Nothing in it communicates."""

    def __init__(self, datum: Datum, basis: Basis) -> None:
        self._roots = [
            root
            for root in datum.roots
            if On.SPACE in root.depends and On.STATE not in root.depends
        ]
        self._evaluator = GraphEvaluator(self._roots)
        poles = Poles(self._evaluator, Pieces.whole(basis), 0.0)
        self._has_pole = np.zeros(basis.owned, bool)
        for root in self._roots:
            self._has_pole |= poles.is_unbounded[root]
        # All rays end at this point of the reference cell. It lies off the planes of symmetry, so
        # that no ray runs along a line of singularities.
        corners = basix.geometry(basis.cell)
        weights = np.sqrt(np.arange(len(corners)) + np.pi)
        self._inner_end = weights @ corners / weights.sum()

    @np.errstate(all="ignore")
    def mend(
        self, values: np.ndarray, points: Points, evaluate: Callable[[Points], np.ndarray]
    ) -> None:
        """Replace the `values` that are not finite, or mostly round-off, by their limits, in place.

        They are (cell, row, point), as `evaluate` has made them of the datum at these `points`.
        """
        places = np.broadcast_to(points.places, (len(values), *points.places.shape[1:]))
        doubtful = np.argwhere(self._is_doubtful(values, points, places))
        for first in range(0, len(doubtful), _RAYS_PER_BATCH):
            cells, columns = doubtful[first : first + _RAYS_PER_BATCH].T
            starts = places[cells, columns][:, None]
            on_rays = starts + _RAY_SHARES[:, None] * (self._inner_end - starts)
            rays = _other_places(points, cells, on_rays)
            limits, exist = self._limits(rays, evaluate(rays))
            values[cells, :, columns] = np.where(exist, limits, values[cells, :, columns])
            if not np.isfinite(values[cells, :, columns]).all(axis=1).any():
                break  # No point was mended, so the formula is not defined in a whole region.

    def _is_doubtful(self, values: np.ndarray, points: Points, places: np.ndarray) -> np.ndarray:
        """Say which values need a limit, as (cell, point). `places` is (cell, point, axis)."""
        is_doubtful = ~np.isfinite(values).all(axis=1)
        cells = np.flatnonzero(self._has_pole[points.cells])
        if len(cells):
            # The inner end is sampled too, so that the datum has a size in each cell.
            inner_ends = np.broadcast_to(self._inner_end, (len(cells), 1, len(self._inner_end)))
            sampled = np.concatenate([inner_ends, places[cells]], axis=1)
            noise = self._noise(_other_places(points, cells, sampled))
            is_doubtful[cells] |= noise[:, 1:] > _NOISE
        return is_doubtful

    def _limits(self, rays: Points, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Extrapolate `values` (ray, row, place). Return the limits, and whether each exists."""
        count = _EXTRAPOLATION.shape[1]
        # An extrapolation needs `count` places in a row, so it cannot start at the last few. It
        # starts at the nearest one that is good enough, or else at the best.
        noise = self._noise(rays)[:, : len(_RAY_SHARES) - count + 1]
        first = np.maximum(noise, _NOISE).argmin(axis=1)
        used = np.take_along_axis(values, first[:, None, None] + np.arange(count), axis=2)
        limits, second_estimates = np.moveaxis(used @ _EXTRAPOLATION.T, 2, 0)
        sizes = np.maximum(np.abs(limits), np.abs(values[..., -count:]).max(axis=2))
        errors = np.abs(limits - second_estimates)
        # A limit of 0 must not come out negative.
        vanishes = np.abs(limits) <= 2 * errors + _NOISE * sizes
        return np.where(vanishes, 0, limits), np.isfinite(sizes) & (errors <= _AGREEMENT * sizes)

    def _noise(self, points: Points) -> np.ndarray:
        """Return the datum's relative round-off in its worst entry, as (cell, point).

        It is relative to the largest magnitude that is certain at any of that cell's points.
        """
        inputs = self._evaluator.fields_at(points) | {TIME: np.float64(0)}
        intervals = self._evaluator.rounded(inputs)
        noise = np.zeros((len(points.cells), points.places.shape[1]))
        for root in self._roots:
            low, high = intervals[root]
            sizes = np.maximum(low, -high).max(axis=1, keepdims=True)
            noise = np.fmax(noise, (high - low) / sizes.clip(0))
        return noise


def _other_places(points: Points, rows: np.ndarray, places: np.ndarray) -> Points:
    """Make points at `places` (row, point, axis), in the cells of these `rows` of the `points`."""
    return Points(points.mesh, points.cells[rows], places, which=np.arange(len(rows)))
