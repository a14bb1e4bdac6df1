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

_LOWER, _UPPER = range(2)
"""The entries of a species' limits, as in limiter.h."""

_RELATIVE_STEP = np.sqrt(np.finfo(float).eps)
"""The usual step of a forward difference, which balances its truncation against round-off."""

_NEAR_A_FRONT = 2
"""Up to so many cells from a front, the trusted ranges limit the density. A front moves about as
far in an implicit step. Beyond them only the bounds apply."""


class Limiter:
    """Draws P towards its mean in each cell until it is within its limits.

    has_false_peaks: by species, whether its narrow peaks count as false, and are limited near a
        front.
    """

    def __init__(
        self, discretization: Discretization, gradient: Gradient, fronts: FrontFinder
    ) -> None:
        self._basis = basis = discretization.basis
        self._parts = parts = discretization.equations.parts
        self._averages = discretization.averages
        self._gradient = gradient
        self._fronts = fronts
        # The projection (point, a) takes values to coefficients, on the reference cell.
        _, reference_weights = basis.rule
        self._projection = (basis.table * reference_weights).T
        self._bounds = np.tile([-np.inf, np.inf], (basis.owned, parts.species, 1))
        self._bounds[:, parts.bounded[: parts.species], _LOWER] = 0
        self.has_false_peaks = _has_only_false_peaks(discretization)

    def limits(self, context: Context) -> np.ndarray:
        """Return the lowest and the highest value, as (owned cell, species, 2).

        For a species that `has_false_peaks`, near a front, they span the trusted ranges of all
        cells at the start of the stage, so that no reaction sees such a peak. Otherwise they are
        the bounds: 0 or −∞, and ∞. All ranks must call it together.
        """
        if context.start is None or not self.has_false_peaks.any():
            return self._bounds
        return self._limits_from_ranges(context.start, context.scales, context.frozen_instant)

    def __call__(self, iterate: EdgeIterate) -> np.ndarray:
        """Return the coefficients of the limited P, in the shape of X."""
        cells = self._active_cells(iterate)
        limited = iterate.X.copy()
        limited[cells] = self._limited(iterate.X[cells], cells, iterate.limits)
        return limited

    def slopes(self, iterate: EdgeIterate) -> np.ndarray:
        """Return the derivative of the limited coefficients, as (owned cell, i and a, j and b)."""
        count, species, size = iterate.X.shape
        slopes = np.tile(np.eye(species * size), (count, 1, 1))
        cells, active_slopes = self.slopes_where_active(iterate)
        slopes[cells] = active_slopes
        return slopes

    @keeps_last_result
    def slopes_where_active(self, iterate: EdgeIterate) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells in which the limiter acts, and its `slopes` there, by differences."""
        cells = self._active_cells(iterate)
        _, species, size = iterate.X.shape
        length = species * size
        P = iterate.X[cells]
        magnitudes = np.maximum(np.abs(P).max(axis=2), iterate.traces[:species])
        steps = _RELATIVE_STEP * magnitudes.repeat(size, axis=1)
        # Each cell has one copy that is left as it is, and then one for each moved coefficient.
        moves = steps[:, None] * np.eye(length + 1, length, -1)
        copies = (P.reshape(len(P), 1, length) + moves).reshape(-1, species, size)
        limited = self._limited(copies, cells.repeat(length + 1), iterate.limits)
        limited = limited.reshape(moves.shape)
        return cells, (limited[:, 1:] - limited[:, :1]).mT / steps[:, None]

    def _limits_from_ranges(self, start: Start, scales: Scales, instant: Instant) -> np.ndarray:
        ranges, distances = self._fronts.at_start(start, scales, instant)
        widened = ranges.vouched + MARGIN * ranges.sizes
        negated_lowest, highest = widened[:, : self._parts.species]
        trusted = np.empty(self._bounds.shape)
        trusted[..., _LOWER] = np.maximum(-negated_lowest, self._bounds[..., _LOWER])
        trusted[..., _UPPER] = highest
        is_cut_off = (distances <= _NEAR_A_FRONT) & self.has_false_peaks
        return np.where(is_cut_off[..., None], trusted, self._bounds)

    @keeps_last_result
    def _active_cells(self, iterate: EdgeIterate) -> np.ndarray:
        """Return the cells in which P is beyond its limits at some point of the quadrature."""
        values = self._basis.at_points(iterate.X)
        is_too_low = values < iterate.limits[..., _LOWER, None]
        is_too_high = values > iterate.limits[..., _UPPER, None]
        complements = self._parts.of(values.mT)[..., self._parts.species :]
        is_overfull = (complements < 0).any(axis=(1, 2))
        return np.flatnonzero((is_too_low | is_too_high).any(axis=(1, 2)) | is_overfull)

    def _limited(self, P: np.ndarray, cells: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return the limited coefficients of polynomials P (row, species, a) in these `cells`.

        A cell may occur in several rows. The `limits` are those of all owned cells.
        """
        count, species, _ = P.shape
        points = len(self._projection)
        packs = in_packs(np.arange(count))
        rows = packs.ravel()
        values = aligned_zeros(len(packs), species, points)
        self._gradient.library.find_limited_values(
            self._gradient.record,
            self._parts.record,
            len(packs),
            in_lanes(P[rows]),
            in_lanes(self._averages[cells[rows]]),
            in_lanes(limits[cells[rows]]),
            values,
        )
        by_row = np.moveaxis(values, -1, 1).reshape(len(rows), species, points)
        return by_row[:count] @ self._projection


def _has_only_false_peaks(discretization: Discretization) -> np.ndarray:
    """Return by species whether its narrow peaks are false, and a flow or a reaction meets them.

    That is taken to hold for a species that a flow carries. Without a potential, it also holds for
    one that reactions read but never produce. Where reactions or a potential heap a species up, a
    peak that is narrower than a cell may be true, and a fast reaction must see it to saturate.

    All ranks must call this together.
    """
    equations = discretization.equations
    species = range(equations.size)
    is_carried = np.isin(species, equations.carried)
    # On a surface, the bulk's values at the wall may rise beyond any earlier ones.
    own = equations.size - discretization.traces
    pairs = equations.structure.reactions
    reactants = [j for i, j in pairs if i < equations.fields.first and j < own]
    if not reactants or equations.has_potential:
        return is_carried
    return is_carried | (np.isin(species, reactants) & _is_never_produced(discretization))


def _is_never_produced(discretization: Discretization) -> np.ndarray:
    """Return by species whether interval arithmetic shows that its f is nowhere positive."""
    equations, basis = discretization.equations, discretization.basis
    graphs = discretization.inventory.graphs
    zero = graphs.number(0.0)
    reactions = discretization.inventory.reaction.roots
    gains = [graphs.operation("max_value", f, zero) for f in reactions]
    all_states = states_up_to(equations, np.full(equations.size, np.inf))
    may_gain = largest_magnitudes(gains, basis, all_states).any(axis=0)
    return largest(basis.comm, may_gain) == 0
