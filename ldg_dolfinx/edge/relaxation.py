"""What acts within a cell on the part of P that u(w) does not show."""

import numpy as np

from ..algebra.blocks import Blocks, as_pairs
from ..constants import FADING, WALL_PENALTY
from ..discrete.discretization import Discretization
from ..jit.native import Record, load
from ..memo import latest
from ..terms.term import PRODUCTION, REGULARIZATION, Stiffness, Term
from .means import Means
from .point import EdgePoint

_FASTEST_GROWTH = 0.5
"""Of τ f'. An implicit stage multiplies R by 1/(1 − τ f'), and nothing saturates it as it does the
density. Near 1, R would outgrow the density by far, and drain the cells beside it."""


class Relaxation(Term):
    """Reactions act on the relaxation R, by their tangent from before the stage. A sink acts along
    its present tangent on a mean beyond the edge. R also fades by itself."""

    account = REGULARIZATION

    def __init__(self, discretization: Discretization) -> None:
        basis, self._parts = discretization.basis, discretization.physics.parts
        # Where A is rough, fading would spread a front over cells in which A is far smaller.
        self._plain = ~discretization.rough.rows
        self._record = Record(
            *(basis.owned, self._parts.record, np.array([basis.constant]), discretization.mass),
            discretization.physics.fields.stored.astype(np.int32),
        )
        structure = discretization.physics.structure
        self._pairs = as_pairs(sorted({*structure.mixing, *structure.reactions}))
        sizes = {"N": self._parts.species, "PARTS": self._parts.count, "SIZE": basis.size}
        self._library = load(__file__, "relaxation.c", **sizes)

    def residual(self, point: EdgePoint, ledger: np.ndarray) -> None:
        gain, loss = ledger[PRODUCTION], ledger[REGULARIZATION]
        self._library.residual(*self._arguments(point), point.X, point.R, gain, loss)

    def jacobian(self, point: EdgePoint, memo: None, blocks: Blocks) -> None:
        assert point.slopes
        (_, dR, slots), pairs, (owned, _, size) = point.slopes, self._pairs, point.X.shape
        cells = np.arange(owned) if point.within is None else np.flatnonzero(point.within[:owned])
        cells, values = cells.astype(np.int32), np.empty((len(cells), len(pairs), size, size))
        count = self._library.jacobian(
            *self._arguments(point), slots, dR, len(pairs), pairs, len(cells), cells, values
        )
        blocks.add(cells[:count, None], cells[:count, None], values[:count], pairs=pairs)

    def _arguments(self, point: EdgePoint) -> tuple:
        means, rates = point.means, (self._fading(point.stiffness), point.context.easing.flattening)
        before = point.traces, self._followed(point.before, point.context.tau)
        return self._record, *rates, *before, means.stored, means.parts, means.tangent

    @latest
    def _followed(self, before: Means, tau: float) -> np.ndarray:
        """The tangent of the reactions, without any growth that is too fast for the stage."""
        fastest = _FASTEST_GROWTH / tau if tau else np.inf
        too_fast = before.tangent.diagonal(0, 1, 2) > fastest
        if not too_fast.any():
            return before.tangent
        tangent, (cells, species) = before.tangent.copy(), too_fast.nonzero()
        tangent[cells, species, species] = 0
        return tangent

    @latest
    def _fading(self, stiffness: Stiffness) -> np.ndarray:
        fading = FADING / WALL_PENALTY * self._plain * stiffness.rates + stiffness.carrying / 2
        for members in self._parts.shares != 0:  # or the complement's would not fade
            fading[:, members] = fading[:, members].max(axis=1, keepdims=True)
        return fading
