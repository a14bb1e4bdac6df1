"""The stored density P, a polynomial, and the w that belongs to it.

In each cell, ∫ωPφ = ∫ωu(w)φ + R(w). The relaxation R has no mean, and is zero where w is not steep:

    R = κ (|w'| − STEEP)₊² w'/|w'|,

where κ is the root mean square of P. w' lists the coefficients of w times their degrees, and so
does R, which keeps w moderate in the corners too. Every P whose mean is admissible then belongs to
exactly one w. Species that share a complement have one such term for each pair of parts.

In an unresolved cell, R also resists a w that rises or falls further from its mean than the reach
that ranges.py finds. At each sample point where it does so by e, R has a term in κ (e/MARGIN)².
"""

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.thresholds import HYSTERESIS, LARGEST_CHANGE, MARGIN, NEGLIGIBLE, STEEP
from ...formulas.compiling.native import Struct, load
from ...mesh.spaces import reference
from ...mesh.spaces.mass import MassMatrices
from ...mesh.spaces.packed import in_lanes
from ...mesh.spaces.points import Points
from ...physics.assembly.packs import Packs
from ...physics.discretization import Discretization
from ...physics.equations.equations import all_parts
from ...physics.interfaces.context import Context, TrustedRanges
from ...physics.medium.potential import Snapshot
from ...physics.scales.scales import Scales
from .means import Means
from .ranges import DOUBT, RISE

_HALVINGS = 8
"""They take any reach below MARGIN."""


class Moments:
    def __init__(self, discretization: Discretization, packs: Packs) -> None:
        equations, basis = discretization.equations, discretization.basis
        parts = equations.parts
        self._equations, self._basis, self._stored = equations, basis, equations.fields.stored
        self._mixture = None
        if ((parts.shares != 0).sum(axis=1) > 1).any():
            self._mixture = equations.kernel(all_parts, (equations.size,))
        self._potential, self._packs = discretization.potential, packs
        self._mass, self._pairs = _packed(discretization.masses, packs), parts.pairs()
        self._density = packs.bound(discretization.weighted_density)
        species = {
            "N": equations.size,
            "PARTS": parts.count,
            "GROUP": equations.structure.entropy_group,
        }
        sizes = {"SIZE": basis.size, "POINTS": basis.table.shape[1]}
        sizes["SAMPLES"] = len(basis.samples[0])
        self._library = load(__file__, "moments.c", **species, **sizes, **packs.macros(1))

    def invert(
        self,
        P: np.ndarray,
        means: Means,
        context: Context,
        reach: np.ndarray | None,
        near: tuple[np.ndarray, np.ndarray] | None,
    ) -> np.ndarray:
        """W. `near` is a guess for it, with the levels of its means."""
        W = np.empty(P.shape)
        near = near or (self._potential.at(context.instant).V, np.zeros(P.shape[:2]))
        records = self._records(self._potential.at(context.instant), context.scales)
        self._library.invert(*records, reach, P, means.parts, means.levels, *near, W)
        return W

    def confined(
        self, P: np.ndarray, means: Means, context: Context, ranges: TrustedRanges, W: np.ndarray
    ) -> np.ndarray:
        """The W within its local reach, from the one without. In a mixture, each ratio of parts can
        keep within its reach while a part does not. That cell's reaches are then halved."""
        if (reach := ranges.local) is None:
            return W

        def within(reach: np.ndarray, W: np.ndarray) -> np.ndarray:
            """Where no such w is found, the last one still has P's mass and the bounds."""
            found = self.invert(P, means, context, reach, (W, means.levels))
            return np.where(np.isnan(found), W, found)

        W = within(reach, W)
        if not self._mixture:
            return W
        cells, reach = np.flatnonzero(reach[..., DOUBT].max(axis=1) > 1), reach.copy()
        highest = (
            means.parts[cells] * np.exp(reach[cells, :, RISE]) + HYSTERESIS * MARGIN * ranges.sizes
        )
        points = Points(self._basis.mesh, cells, self._basis.samples[0])
        for _ in range(_HALVINGS):
            (parts,) = self._mixture(points, W[cells] @ self._basis.samples[1], at=context.instant)
            beyond = cells[((parts.max(axis=2) > highest) & self._equations.bounded).any(axis=1)]
            if not len(beyond):
                break
            reach[beyond, :, :DOUBT] = np.minimum(reach[beyond, :, :DOUBT], 2 * STEEP) / 2
            reach[beyond, :, DOUBT] = 1
            W = within(reach, W)
        return W

    @keeps_last_result
    def _records(self, potential: Snapshot, scales: Scales) -> tuple:
        basis, (pairs, per_room) = self._basis, self._pairs
        space = Struct(
            *(len(pairs), np.array([basis.constant, STEEP, LARGEST_CHANGE, MARGIN, NEGLIGIBLE])),
            basis.constant * reference.degrees(basis.cell, basis.degree),
            *self._mass,
            *(self._packs.of(potential.V), potential.instant.settings),
            *(self._equations.parts.record, pairs, per_room, basis.samples[1]),
        )
        return self._packs.record, self._density, space, self._stored / scales.w


def _packed(masses: MassMatrices, packs: Packs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `factors`, `slots` and `masses` of moments.c."""
    cells = packs.of(packs.basis.cells)
    dense = masses.is_dense[cells].any(axis=1)
    slots = np.where(dense, dense.cumsum() - 1, -1).astype(np.int32)
    return masses.factors[cells], slots, in_lanes(masses.matrices(cells[dense].ravel()))
