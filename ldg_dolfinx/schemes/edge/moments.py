"""Finding the w that belongs to the stored density P, a polynomial. moments.c does the work.

In each cell, ∫ωPφ = ∫ωu(w)φ + R(w). The relaxation R has no mean, and is zero where w is not steep:

    R = κ ∫ω · (|w'| − STEEP)₊² D w'/|w'|,    w' = D (W − V),

where κ is the root mean square of P, and W − V has the coefficients of w − V in the scale of w. The
diagonal matrix D has the `steepness_weights`, which grow with a basis function's degree, and so
keep w moderate in the corners too. |w'| is the *steepness* of w. Every P whose mean is admissible
then belongs to exactly one w. Species that share a complement have one such term for each pair of
parts, and a signed species has none.

In an unresolved cell, R also confines w: it resists a w that rises or falls further from its mean
than the allowance that ranges.py finds. At each sample point where w does so by e, R has a term in
κ ∫ω · (e/MARGIN)².
"""

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.thresholds import LARGEST_CHANGE, MARGIN, STEEP
from ...formulas.compiling.native import Struct, load
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.packed import in_lanes
from ...mesh.spaces.points import Points
from ...physics.assembly.packs import Packs
from ...physics.discretization import Discretization
from ...physics.equations.equations import all_parts
from ...physics.interfaces.context import Context, TrustedRanges
from ...physics.medium.potential import Snapshot
from ...physics.scales.scales import Scales
from .means import Means
from .ranges import DOUBT, MAX_FALL, MAX_RISE

type GuessOfW = tuple[np.ndarray, np.ndarray]
"""Coefficients of w, and the `levels` of the means that they belong to."""

_MIXTURE_MARGIN = 4 * MARGIN
"""A part of a mixture may pass the rise that it is allowed by this share of its size."""

_WIDEST_ALLOWANCE = 2 * STEEP
"""An allowance may be infinite, so it is cut to this before it is halved."""

_MOST_HALVINGS = 8
"""So many take the widest allowance down to about MARGIN."""


def steepness_weights(basis: Basis) -> np.ndarray:
    """Return the weight of each basis function's coefficient in the steepness of w.

    It is the function's total degree, times the value of the first function, the constant.
    """
    return basis.constant * reference.degrees(basis.cell, basis.degree)


class MomentInverter:
    """Finds the coefficients W of the w that belongs to a stored density, cell by cell.

    P and W are (owned cell, species, basis function).
    """

    def __init__(self, discretization: Discretization, packs: Packs) -> None:
        self._equations = equations = discretization.equations
        self._basis = basis = discretization.basis
        self._potential = discretization.potential
        self._packs = packs
        parts = equations.parts
        self._pairs, self._inverse_rooms = parts.pairs()

        # A mixture has several species that share one complement.
        self._parts_of_mixture = None
        if ((parts.shares != 0).sum(axis=1) > 1).any():
            self._parts_of_mixture = equations.kernel(all_parts, (equations.size,))

        # A pack has dense mass matrices if any of its cells has one.
        masses = discretization.masses
        cells = packs.of(basis.cells)
        is_dense = masses.is_dense[cells].any(axis=1)
        self._mass_factors = masses.factors[cells]
        self._mass_slots = np.where(is_dense, is_dense.cumsum() - 1, -1).astype(np.int32)
        self._mass_matrices = in_lanes(masses.matrices(cells[is_dense].ravel()))

        self._density_kernel = packs.bound(discretization.weighted_density)
        self._sample_points, self._sample_table = basis.samples
        self._library = load(
            __file__,
            "moments.c",
            N=equations.size,
            PARTS=parts.count,
            GROUP=equations.structure.entropy_group,
            SIZE=basis.size,
            POINTS=basis.table.shape[1],
            SAMPLES=len(self._sample_points),
            **packs.macros(1),
        )

    def unconfined(
        self, P: np.ndarray, means: Means, context: Context, guess: GuessOfW | None
    ) -> np.ndarray:
        """Return W, without regard to the trusted ranges, and NaN in cells where none is found.

        The default guess has a flat w − V.
        """
        if guess is None:
            guess = self._potential.at(context.instant).V, np.zeros(P.shape[:2])
        return self._solve(P, means, context, None, guess)

    def confined(
        self, P: np.ndarray, means: Means, context: Context, ranges: TrustedRanges, W: np.ndarray
    ) -> np.ndarray:
        """Return the W that keeps within the allowances of the `ranges`, from the unconfined W."""
        if ranges.local is None:
            return W
        W = self._within(P, means, context, ranges.local, W)
        if self._parts_of_mixture is None:
            return W

        # In a mixture, each ratio of parts can keep within its allowance while a part does not.
        # That cell's allowances are then halved.
        allowances = ranges.local.copy()
        cells = np.flatnonzero(allowances[..., DOUBT].max(axis=1) > 1)
        highest = means.parts[cells] * np.exp(allowances[cells, :, MAX_RISE])
        highest += _MIXTURE_MARGIN * ranges.sizes
        points = Points(self._basis.mesh, cells, self._sample_points)
        for _ in range(_MOST_HALVINGS):
            w = W[cells] @ self._sample_table
            (parts,) = self._parts_of_mixture(points, w, at=context.instant)
            is_too_high = (parts.max(axis=2) > highest) & self._equations.bounded
            peaked = cells[is_too_high.any(axis=1)]
            if not len(peaked):
                break
            for entry in (MAX_FALL, MAX_RISE):
                finite = np.minimum(allowances[peaked, :, entry], _WIDEST_ALLOWANCE)
                allowances[peaked, :, entry] = finite / 2
            allowances[peaked, :, DOUBT] = 1  # With less, relaxation.h would widen them again.
            W = self._within(P, means, context, allowances, W)
        return W

    def _within(
        self, P: np.ndarray, means: Means, context: Context, allowances: np.ndarray, W: np.ndarray
    ) -> np.ndarray:
        """Return the W within these `allowances`, from one that is right where they do not act.

        A cell in which none is found keeps the given W, which has P's mass and the bounds too.
        """
        confined = self._solve(P, means, context, allowances, (W, means.levels))
        return np.where(np.isnan(confined), W, confined)

    def _solve(
        self,
        P: np.ndarray,
        means: Means,
        context: Context,
        allowances: np.ndarray | None,
        guess: GuessOfW,
    ) -> np.ndarray:
        """Return W from moments.c, with NaN in the cells where Newton's method has failed."""
        guess_W, guess_levels = guess
        space, inverse_scales = self._constants(self._potential.at(context.instant), context.scales)
        W = np.empty(P.shape)
        self._library.find_w(
            self._packs.record,
            self._density_kernel,
            space,
            inverse_scales,
            allowances,
            P,
            means.parts,
            means.levels,
            guess_W,
            guess_levels,
            W,
        )
        return W

    @keeps_last_result
    def _constants(self, potential: Snapshot, scales: Scales) -> tuple[Struct, np.ndarray]:
        """Return the `Space` of relaxation.h, and one over the scale of w, or 0 for a field."""
        numbers = np.array([self._basis.constant, STEEP, LARGEST_CHANGE, MARGIN])
        space = Struct(
            len(self._pairs),
            numbers,
            steepness_weights(self._basis),
            self._mass_factors,
            self._mass_slots,
            self._mass_matrices,
            self._packs.of(potential.V),
            potential.instant.settings,
            self._equations.parts.record,
            self._pairs,
            self._inverse_rooms,
            self._sample_table,
        )
        return space, self._equations.fields.stored / scales.w
