"""The trusted range of values in each cell, beyond which a peak is a false one.

A cell vouches for its mean, for the values on its walls, and for the extremes of P less their
error. The jumps of P on its faces tell that error, so a smooth peak keeps its height and its order.
A cell's trusted range is what it or any of its neighbours vouches for. From that follows its
allowance: how far w may fall and rise from its mean. ranges.c has the loops.
"""

import numpy as np
import ufl

from ...base.parallel import largest
from ...base.thresholds import ABSENT, MARGIN
from ...formulas.compiling.native import Struct, lanes, load
from ...formulas.graphs.graph import walk
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.context import Start, TrustedRanges
from ...physics.scales.scales import Scales
from ...physics.walls.forms import Wall

MAX_FALL, MAX_RISE, DOUBT, _ALLOWANCE_ENTRIES = range(4)
"""The entries of an allowance, as in parts.h."""

_MEAN, _LOWEST, _HIGHEST, _POTENTIAL_SPAN, _SUMMARY_ENTRIES = range(5)
"""The entries of a `Summary` of ranges.c."""

_DISTRUST = 6.0
"""The error of P in a cell is taken as this factor times the root of the sum of the squares of its
largest jump on each face. That error is largest in the corners. With 4, a flow's wiggles pass for
true peaks. A larger factor cuts true peaks down."""

_LENIENCE_FOR_SMOOTH_DATA = 4.0
"""The tolerance is so many times larger for smooth data. _DISTRUST is divided by the root of this.
Such data overshoot on a coarse mesh too, but would lose more accuracy to a range."""

_NO_WALL_VALUE = -1e300
"""It loses every comparison for the largest value on a wall."""


class RangeFinder:
    """Finds the `TrustedRanges` of a stored density. All ranks must call it together.

    `pairs` (pair, 2) lists all neighbouring cells, ghosts included. `w_scale` (species) is the
    change of w that changes a density by about its own size.

    has_rough_data: whether the data may jump. Otherwise they count as smooth.
    tolerance: the estimated error, as a share of the size, from which on a cell is unresolved.
    """

    def __init__(
        self, discretization: Discretization, pairs: np.ndarray, w_scale: np.ndarray
    ) -> None:
        self._discretization = discretization
        basis, equations = discretization.basis, discretization.equations
        self._has_drift = equations.has_potential or bool(equations.fields)

        self._walls = []
        for wall, (points, table) in zip(
            discretization.walls, discretization.on_walls, strict=True
        ):
            if wall.values or wall.given:
                kernel = equations.kernel(_on_wall, (equations.size,), of=[wall])
                self._walls.append((kernel, points, table))
        walls_vary = any(kernel.varies for kernel, _, _ in self._walls)
        self._varies = walls_vary or discretization.potential.varies

        self.has_rough_data = _has_rough_data(discretization)
        self.tolerance = MARGIN
        if not self.has_rough_data:
            self.tolerance *= _LENIENCE_FOR_SMOOTH_DATA
        error_per_jump = _DISTRUST * (MARGIN / self.tolerance) ** 0.5
        numbers = np.array([MARGIN, error_per_jump, self.tolerance])
        is_jump_an_error = _is_continuous(discretization, w_scale)
        sample_points, sample_table = basis.samples
        self._mesh = Struct(
            basis.owned,
            basis.local,
            len(pairs),
            equations.parts.record,
            numbers,
            sample_table,
            discretization.averages,
            pairs,
            is_jump_an_error.astype(np.int32, order="C"),
        )
        self._library = load(
            __file__,
            "ranges.c",
            LANES=lanes(),
            SIZE=basis.size,
            POINTS=discretization.faces.weights.shape[1],
            N=equations.size,
            PARTS=equations.parts.count,
            SAMPLES=len(sample_points),
        )

    def of(self, start: Start, scales: Scales, instant: Instant) -> TrustedRanges:
        """Return the ranges of a `start`: its own, if they hold for these scales and this time."""
        known = start.ranges
        if known and known.scales is scales and (known.instant == instant or not self._varies):
            return known
        return self(start.U, scales, instant)

    def __call__(self, U: np.ndarray, scales: Scales, instant: Instant) -> TrustedRanges:
        """Return the ranges for the moments U, and for the walls' values at that instant."""
        discretization = self._discretization
        basis, parts = discretization.basis, discretization.equations.parts
        P = discretization.stored(U)
        potentials = self._potentials(P, scales, instant) if self._has_drift else None

        summaries = np.empty((basis.local, parts.count, _SUMMARY_ENTRIES))
        squared_jumps = np.zeros((basis.local, parts.count))
        self._library.summarise(
            self._mesh,
            discretization.faces.record,
            basis.with_ghosts(P),
            potentials,
            summaries,
            squared_jumps,
        )
        wall_extremes = self._visit_walls(P, instant, squared_jumps)
        squared_jumps = basis.with_ghosts(basis.sum_ghosts(squared_jumps))

        ranges = np.empty((basis.local, parts.count, 2))
        # These are (trusted or stored, largest −value or largest value, part).
        overall_extremes = np.empty((2, 2, parts.count))
        self._library.find_trusted_ranges(
            self._mesh,
            summaries,
            squared_jumps,
            basis.with_ghosts(wall_extremes),
            ranges,
            overall_extremes,
        )
        trusted_extremes, stored_extremes = largest(basis.comm, overall_extremes)
        magnitudes = np.abs(trusted_extremes).max(axis=0)
        sizes = parts.sizes(magnitudes[: parts.species].clip(ABSENT))

        allowances = np.empty((basis.owned, parts.count, _ALLOWANCE_ENTRIES))
        is_any_in_doubt = self._library.find_allowances(
            self._mesh,
            summaries,
            squared_jumps,
            ranges,
            sizes,
            scales.inner_state,
            allowances,
        )
        unresolved = allowances[:, : parts.species, DOUBT] > 1
        if discretization.rough.terms:
            of_species = summaries[: basis.owned, : parts.species]
            lowest, highest = of_species[..., _LOWEST], of_species[..., _HIGHEST]
            unresolved |= discretization.rough.are_met(lowest, highest, scales.density)
        return TrustedRanges(
            local=allowances if is_any_in_doubt else None,
            unresolved=unresolved,
            sizes=sizes,
            vouched=trusted_extremes,
            stored=stored_extremes,
            scales=scales,
            instant=instant,
        )

    def _potentials(self, P: np.ndarray, scales: Scales, instant: Instant) -> np.ndarray:
        """Return the coefficients of V plus the fields' potentials, in the scale of w.

        They have the shape of P, with ghosts.
        """
        discretization = self._discretization
        of_fields = discretization.equations.fields.driven(P) - P
        potentials = of_fields + discretization.potential.at(instant).V
        return discretization.basis.with_ghosts(potentials / scales.w[:, None])

    def _visit_walls(
        self, P: np.ndarray, instant: Instant, squared_jumps: np.ndarray
    ) -> np.ndarray:
        """Add P's jumps to the wall values to `squared_jumps`, and return the walls' extremes.

        Those are the largest −value and value, as (owned cell, part, 2).
        """
        extremes = np.full((len(P), squared_jumps.shape[1], 2), -np.inf)
        for kernel, points, table in self._walls:
            values, jumps = kernel(points, P[points.cells] @ table, at=instant)
            np.maximum.at(extremes, points.cells, values.max(axis=3))
            np.add.at(squared_jumps, points.cells, (jumps**2).max(axis=2))
        return extremes


def _has_rough_data(discretization: Discretization) -> bool:
    """Whether the initial datum or the source has a conditional, or a wall has a value.

    The wall values of a manufactured solution do not count.
    """
    has_wall_values = any(wall.values for wall in discretization.walls)
    if has_wall_values and not discretization.equations.manufactured:
        return True
    data = discretization.inventory.initial.roots + discretization.inventory.source.roots
    return any(node.is_test for node in walk(data))


def _is_continuous(discretization: Discretization, w_scale: np.ndarray) -> np.ndarray:
    """Return by face and part whether a jump there is an error.

    It is none for a field, or if the face is closed to one of the part's species, or if the
    potential of one jumps there.
    """
    equations = discretization.equations
    may_jump = discretization.closed | ~equations.fields.stored
    if equations.has_potential:
        may_jump |= discretization.potential.jumps(discretization.faces, w_scale)
    is_member = equations.parts.slopes.T != 0  # as (species, part)
    return ~(may_jump @ is_member)


def _on_wall(equations: Equations, wall: Wall, P: Expr) -> list[Expr]:
    """Build the kernel of each part's −value and value on a wall, and of P's jump to that value.

    A species has the wall's value if there is one. With a given flux, which can make a layer, it
    has P's own. A part for none of whose species the wall has a condition has no value.
    """
    densities = [wall.values.get(i, P[i]) for i in range(equations.size)]
    parts = equations.entropy.complete(densities)
    has_condition = equations.parts.slopes[:, [*wall.values, *wall.given]].any(axis=1)
    extremes = [
        [-part, part] if has_condition[j] else [_NO_WALL_VALUE, _NO_WALL_VALUE]
        for j, part in enumerate(parts)
    ]
    jumps = ufl.as_vector(equations.entropy.complete(entries(P))) - ufl.as_vector(parts)
    return [ufl.as_matrix(extremes), jumps]
