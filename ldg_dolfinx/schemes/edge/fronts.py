"""Where a state is unresolved, where it lies beyond the edge, and where a seed grows.

The control of the steps asks these questions. fronts.c has the loops.
"""

import numpy as np

from ...base.parallel import largest, total
from ...base.thresholds import STEEP
from ...formulas.compiling.native import Struct, load
from ...formulas.instant import Instant
from ...mesh.spaces.basis import Basis
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Start, TrustedRanges
from ...physics.scales.norm import UNRESOLVED
from ...physics.scales.scales import Scales
from .means import Means
from .moments import steepness_weights
from .ranges import RangeFinder

_FARTHEST = len(UNRESOLVED)
"""Distances are counted up to this one, from which on the norm gives errors their full weight."""


class FrontFinder:
    """Examines the cells of a state. All ranks must call each method together.

    ranges: the finder of the trusted ranges.
    """

    def __init__(self, discretization: Discretization, scales: Scales) -> None:
        self._basis = basis = discretization.basis
        self._parts = parts = discretization.equations.parts
        self._volume = discretization.volume
        self._potential = discretization.potential
        pairs = _neighbouring_cells(basis)
        numbers = np.array([basis.constant, STEEP])
        self._mesh = Struct(
            basis.owned,
            len(pairs),
            parts.record,
            numbers,
            discretization.volumes,
            steepness_weights(basis),
            pairs,
        )
        self._library = load(
            __file__, "fronts.c", N=parts.species, PARTS=parts.count, SIZE=basis.size
        )
        self.ranges = RangeFinder(discretization, pairs, scales.w)

    def at_start(
        self, start: Start, scales: Scales, instant: Instant
    ) -> tuple[TrustedRanges, np.ndarray]:
        """Return the ranges and the distances of a `start`, for a stage's scales and instant."""
        ranges = self.ranges.of(start, scales, instant)
        if ranges is start.ranges and start.front_distances is not None:
            return ranges, start.front_distances
        return ranges, self.distances(start.W, ranges)

    def distances(self, W: np.ndarray, ranges: TrustedRanges) -> np.ndarray:
        """Return the number of faces up to an unresolved cell, as (owned cell, species).

        That is the number crossed on the shortest path, but at most _FARTHEST. A cell is unresolved
        if w is steep in it, or if the `ranges` say so.
        """
        basis = self._basis
        V = self._potential.at(ranges.instant).V
        distances = np.empty(W.shape[:2])
        self._library.mark_steep_cells(self._mesh, W, V, ranges.scales.w, _FARTHEST, distances)
        distances[ranges.unresolved] = 0
        sweeps = _FARTHEST - 1
        # Each face of a path may lead to another rank, and so need an exchange of its own.
        exchanges = 1 if basis.comm.size == 1 else sweeps
        for _ in range(exchanges):
            distances = basis.with_ghosts(distances[: basis.owned])
            self._library.spread_distances(self._mesh, sweeps, distances)
        return distances[: basis.owned]

    def shortfall(self, U: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return by part the mass that the means of the moments U lack to be admissible.

        It is relative to the mass of species that have these `sizes` everywhere.
        """
        masses = np.empty(self._parts.count)
        self._library.find_lacking_masses(self._mesh, U, masses)
        return total(self._basis.comm, masses) / (self._parts.sizes(sizes) * self._volume)

    def growth(
        self,
        distances: np.ndarray,
        traces: np.ndarray,
        thresholds: np.ndarray,
        means: Means,
        earlier_means: Means | None = None,
        dt: float = 1.0,
    ) -> float:
        """Return the fastest rate at which reactions multiply a seed in a resolved cell.

        A seed is a part between its entry in `traces` and that in `thresholds`. With the
        `earlier_means` of a time `dt` before, the rate is at most the one that was observed since.
        The `distances` are a result of the method of that name.
        """
        cells, N = distances.shape
        fastest = np.empty(1)
        cyclic_tangents = np.empty((cells, N, N))
        observed_rates = np.empty(cells)
        count = self._library.find_growth(
            self._mesh,
            distances,
            traces,
            thresholds,
            means.parts,
            None if earlier_means is None else earlier_means.parts,
            dt,
            means.tangent,
            fastest,
            cyclic_tangents,
            observed_rates,
        )
        if count:  # In so many cells the species feed each other in a cycle.
            rates = np.linalg.eigvals(cyclic_tangents[:count]).real.max(axis=1)
            fastest = np.maximum(fastest, np.minimum(rates, observed_rates[:count]).max())
        return float(largest(self._basis.comm, fastest)[0])


def _neighbouring_cells(basis: Basis) -> np.ndarray:
    """Return the two cells of every face that has both on this rank, ghosts included."""
    cells_of_facets = basis.mesh.topology.connectivity(basis.dimension - 1, basis.dimension)
    is_interior = np.diff(cells_of_facets.offsets) == 2
    firsts = cells_of_facets.offsets[:-1][is_interior]
    return cells_of_facets.array[firsts[:, None] + [0, 1]].astype(np.int32)
