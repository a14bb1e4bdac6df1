"""Where a state is unresolved, where it lies beyond the edge, and where a seed grows."""

import numpy as np

from ...base.parallel import largest, total
from ...base.thresholds import STEEP
from ...formulas.compiling.native import Struct, load
from ...formulas.instant import Instant
from ...mesh.spaces import reference
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Start, TrustedRanges
from ...physics.scales.norm import UNRESOLVED
from ...physics.scales.scales import Scales
from .means import Means
from .ranges import RangeFinder


class FrontFinder:
    def __init__(self, discretization: Discretization, scales: Scales) -> None:
        self._basis, self._parts = discretization.basis, discretization.equations.parts
        basis, parts, self._volume = self._basis, self._parts, discretization.volume
        self.comm, self._potential = basis.comm, discretization.potential
        cells = basis.mesh.topology.connectivity(basis.dimension - 1, basis.dimension)
        firsts = cells.offsets[:-1][np.diff(cells.offsets) == 2]
        pairs = cells.array[firsts[:, None] + [0, 1]].astype(np.int32)
        numbers = np.array([basis.constant, STEEP])
        self._record = Struct(
            *(basis.owned, len(firsts), parts.record, numbers),
            *(discretization.volumes, basis.constant * reference.degrees(basis.cell, basis.degree)),
            pairs,
        )
        self._library = load(
            __file__, "fronts.c", N=parts.species, PARTS=parts.count, SIZE=basis.size
        )
        self.ranges = RangeFinder(discretization, pairs, scales.w)

    def at_start(
        self, start: Start, scales: Scales, instant: Instant
    ) -> tuple[TrustedRanges, np.ndarray]:
        """The ranges and the distances of a state, for the scales and the instant of a stage."""
        ranges = self.ranges.of(start, scales, instant)
        if ranges is start.ranges and start.front_distances is not None:
            return ranges, start.front_distances
        return ranges, self.distances(start.W, ranges)

    def distances(self, W: np.ndarray, ranges: TrustedRanges) -> np.ndarray:
        """By cell and species, the faces up to an unresolved cell, or at most len(UNRESOLVED)."""
        basis, most, found = self._basis, len(UNRESOLVED), np.empty(W.shape[:2])
        V = self._potential.at(ranges.instant).V
        self._library.steep(self._record, W, V, ranges.scales.w, most, found)
        found[ranges.unresolved] = 0
        for _ in range(1 if basis.comm.size == 1 else most - 1):
            found = basis.with_ghosts(found[: basis.owned])
            self._library.spread(self._record, most - 1, found)
        return found[: basis.owned]

    def shortfall(self, U: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """By part, the mass that the cells' means lack to be admissible, relative to its size."""
        masses = np.empty(self._parts.count)
        self._library.shortfall(self._record, U, masses)
        return total(self.comm, masses) / (self._parts.sizes(sizes) * self._volume)

    def growth(
        self,
        distances: np.ndarray,
        between: tuple[np.ndarray, np.ndarray],
        means: Means,
        before: Means | None = None,
        dt: float = 1.0,
    ) -> float:
        """The fastest rate at which reactions multiply a resolved part `between` two amounts.

        With the means of a time `dt` `before`, it is at most the rate that was seen since.
        """
        cells, N = distances.shape
        best, cycles, limits = np.empty(1), np.empty((cells, N, N)), np.empty(cells)
        count = self._library.growth(
            *(self._record, distances, *between, means.parts, before and before.parts, dt),
            *(means.tangent, best, cycles, limits),
        )
        if count:
            rates = np.linalg.eigvals(cycles[:count]).real.max(axis=1)
            best = np.maximum(best, np.minimum(rates, limits[:count]).max())
        return float(largest(self.comm, best)[0])
