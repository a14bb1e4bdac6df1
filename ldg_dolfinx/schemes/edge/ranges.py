"""The range of values that a cell's surroundings vouch for, beyond which a peak is a false one.

A cell vouches for its mean, for the values on its walls, and for the extremes of P less their
error. The jumps of P on its faces tell that error, so a smooth peak keeps its height and its order.
"""

import numpy as np
import ufl

from ...base.parallel import largest
from ...base.thresholds import ABSENT, HYSTERESIS, MARGIN
from ...formulas.compiling.native import Struct, lanes, load
from ...formulas.graphs.graph import walk
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.context import Start, TrustedRanges
from ...physics.scales.scales import Scales
from ...physics.walls.forms import Wall

DISTRUST = 6.0
"""The error of P in a cell, over its jumps on the faces. It is largest in the corners. With
4, a flow's wiggles pass for true peaks; more cuts those down."""

_, RISE, DOUBT = range(3)
"""The entries of a reach, as in parts.h."""


class RangeFinder:
    """`pairs` lists all neighbours, ghosts included, and `w` is the scale of w.

    tolerance: the doubt, over the size, from which on a cell is unresolved. It is larger for smooth
        data, which overshoot on a coarse mesh too, but would lose more accuracy to a range.
    """

    def __init__(self, discretization: Discretization, pairs: np.ndarray, w: np.ndarray) -> None:
        self._own = discretization
        basis, faces, equations = (
            discretization.basis,
            discretization.faces,
            discretization.equations,
        )
        parts, stored = equations.parts, equations.fields.stored
        self._walls = []
        for wall, (points, table) in zip(
            discretization.walls, discretization.on_walls, strict=True
        ):
            if wall.values or wall.fluxes:
                kernel = equations.kernel(_on_wall, (equations.size,), of=[wall])
                self._walls.append((kernel, points, table))
        self._varies = any(kernel.varies for kernel, _, _ in self._walls)
        self._varies |= discretization.potential.varies
        data = discretization.inventory.initial.roots + discretization.inventory.source.roots
        held = not equations.manufactured and any(wall.values for wall in discretization.walls)
        self.tolerance = MARGIN * (1 if held or any(n.is_test for n in walk(data)) else HYSTERESIS)
        members = parts.slopes.T != 0
        closed = discretization.closed
        if equations.has_potential:
            closed = closed | discretization.potential.jumps(faces, w)
        opened = ~((closed | ~stored) @ members)
        self._cells = Struct(
            *(
                basis.owned,
                basis.local,
                len(pairs),
                parts.record,
                np.array([MARGIN, DISTRUST * (MARGIN / self.tolerance) ** 0.5, self.tolerance]),
            ),
            *(basis.samples[1], discretization.averages, pairs),
            opened.astype(np.int32, order="C"),
        )
        self._faces, self._drifts = faces.record, equations.has_potential or bool(equations.fields)
        sizes = {"SIZE": basis.size, "POINTS": faces.weights.shape[1]}
        sizes |= {"N": equations.size, "PARTS": parts.count, "SAMPLES": len(basis.samples[0])}
        self._library = load(__file__, "ranges.c", LANES=lanes(), **sizes)

    def of(self, start: Start, scales: Scales, instant: Instant) -> TrustedRanges:
        """Those that a state has brought with it, if they hold for these scales and this time."""
        known = start.ranges
        if known and known.scales is scales and (known.instant == instant or not self._varies):
            return known
        return self(start.U, scales, instant)

    def __call__(self, U: np.ndarray, scales: Scales, instant: Instant) -> TrustedRanges:
        """For the moments U, and the walls' values at that instant."""
        own, basis, parts = self._own, self._own.basis, self._own.equations.parts
        P, felt = own.stored(U), None
        if self._drifts:
            felt = (own.equations.fields.driven(P) - P + own.potential.at(instant).V) / scales.w[
                :, None
            ]
            felt = basis.with_ghosts(felt)
        shape = basis.local, parts.count
        ends, squares = np.empty((*shape, 4)), np.zeros(shape)
        self._library.survey(self._cells, self._faces, basis.with_ghosts(P), felt, ends, squares)
        held = np.full((basis.owned, parts.count, 2), -np.inf)
        for kernel, points, table in self._walls:
            values, gaps = kernel(points, P[points.cells] @ table, at=instant)
            np.maximum.at(held, points.cells, values.max(axis=3))
            np.add.at(squares, points.cells, (gaps**2).max(axis=2))
        squares = basis.with_ghosts(basis.sum_ghosts(squares))
        around, tops = np.empty((*shape, 2)), np.empty((2, 2, parts.count))
        self._library.surroundings(
            self._cells, ends, squares, basis.with_ghosts(held), around, tops
        )
        vouched, stored = largest(basis.comm, tops)
        local = np.empty((basis.owned, parts.count, 3))
        sizes = parts.sizes(np.abs(vouched).max(axis=0)[: parts.species].clip(ABSENT))
        given = self._cells, ends, squares, around, sizes, scales.inner_state
        doubtful = self._library.reaches(*given, local)
        unresolved = local[:, : parts.species, DOUBT] > 1
        if own.rough.terms:
            _, lowest, highest, _ = ends[: basis.owned, : parts.species].transpose(2, 0, 1)
            unresolved |= own.rough.are_met(lowest, highest, scales.density)
        return TrustedRanges(
            local if doubtful else None, unresolved, sizes, vouched, stored, scales, instant
        )


def _on_wall(equations: Equations, wall: Wall, P: Expr) -> list[Expr]:
    """By part, −value and value: the given one, or P's at a given flux, which can make a layer.

    P's jump to a given value comes with it.
    """
    parts = equations.entropy.complete([wall.values.get(i, P[i]) for i in range(equations.size)])
    known = equations.parts.slopes[:, [*wall.values, *wall.fluxes]].any(axis=1)
    rows = [[-part, part] if own else [-1e300] * 2 for part, own in zip(parts, known, strict=True)]
    return [
        ufl.as_matrix(rows),
        ufl.as_vector(equations.entropy.complete(entries(P))) - ufl.as_vector(parts),
    ]
