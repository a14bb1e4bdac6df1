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
_STEPS = 2.0 ** np.arange(-44, 1)
"""The places on a ray, as shares of the way to its inner end."""
_EXTRAPOLATION = np.array([[8, -6, 1, 0], [0, 8, -6, 1]]) / 3
"""Two estimates of the limit from four places in a row, each by the parabola through three."""
_AGREEMENT = 1e-3
"""Of the datum's size. If the two estimates differ by more, there is no limit."""
_BATCH = 2**12

type Evaluation = Callable[[Points], np.ndarray]


class Limits:
    """Nothing in it communicates."""

    def __init__(self, datum: Datum, basis: Basis) -> None:
        self._roots = [r for r in datum.roots if r.depends & (On.SPACE | On.STATE) == On.SPACE]
        self._program = GraphEvaluator(self._roots)
        poles = Poles(self._program, Pieces.whole(basis), 0.0)
        self._has_pole = np.zeros(basis.owned, bool)
        for root in self._roots:
            self._has_pole |= poles.within[root]
        # Off the planes of symmetry, so that no ray runs along a line of singularities.
        corners = basix.geometry(basis.cell)
        shares = np.sqrt(np.arange(len(corners)) + np.pi)
        self._inner = shares @ corners / shares.sum()

    @np.errstate(all="ignore")
    def mend(self, values: np.ndarray, points: Points, evaluate: Evaluation) -> None:
        """Change `values` (cell, row, point), which `evaluate` has made of the datum, in place."""
        places = np.broadcast_to(points.places, (len(values), *points.places.shape[1:]))
        doubtful = ~np.isfinite(values).all(axis=1)
        if len(rows := np.flatnonzero(self._has_pole[points.cells])):
            inner = np.broadcast_to(self._inner, (len(rows), 1, len(self._inner)))
            near = _at(points, rows, np.concatenate([inner, places[rows]], axis=1))
            doubtful[rows] |= self._noise(near)[:, 1:] > _NOISE
        found = np.argwhere(doubtful)
        for start in range(0, len(found), _BATCH):
            rows, columns = found[start : start + _BATCH].T
            starts = places[rows, columns][:, None]
            rays = _at(points, rows, starts + _STEPS[:, None] * (self._inner - starts))
            limits, exist = self._limits(rays, evaluate(rays))
            values[rows, :, columns] = np.where(exist, limits, values[rows, :, columns])
            if not np.isfinite(values[rows, :, columns]).all(axis=1).any():
                break  # the formula is not defined in a whole region

    def _limits(self, rays: Points, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By ray and row, the limit and whether it exists."""
        count = _EXTRAPOLATION.shape[1]
        # An extrapolation needs `count` places in a row, so it cannot start at the last few.
        noise = self._noise(rays)[:, : len(_STEPS) - count + 1]
        first = np.maximum(noise, _NOISE).argmin(axis=1)  # the nearest place that is good enough
        used = np.take_along_axis(values, first[:, None, None] + np.arange(count), axis=2)
        limits, others = np.moveaxis(used @ _EXTRAPOLATION.T, 2, 0)
        sizes = np.maximum(np.abs(limits), np.abs(values[..., -count:]).max(axis=2))
        errors = np.abs(limits - others)
        # A limit of 0 must not come out negative.
        vanishes = np.abs(limits) <= 2 * errors + _NOISE * sizes
        return np.where(vanishes, 0, limits), np.isfinite(sizes) & (errors <= _AGREEMENT * sizes)

    def _noise(self, points: Points) -> np.ndarray:
        """The round-off at each point, over the largest value that is certain in its row."""
        found = self._program.rounded(self._program.fields_at(points) | {TIME: np.float64(0)})
        noise = np.zeros((len(points.cells), points.places.shape[1]))
        for root in self._roots:
            low, high = found[root]
            sizes = np.maximum(low, -high).max(axis=1, keepdims=True)
            noise = np.fmax(noise, (high - low) / sizes.clip(0))
        return noise


def _at(points: Points, rows: np.ndarray, places: np.ndarray) -> Points:
    """Other `places` in the cells of these `rows`."""
    return Points(points.mesh, points.cells[rows], places, which=np.arange(len(rows)))
