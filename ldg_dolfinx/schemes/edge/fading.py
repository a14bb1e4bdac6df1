"""What acts on the part of P that the limiter takes away, and that reactions therefore miss."""

import numpy as np

from ...base.last_result import keeps_last_result
from ...physics.discretization import Discretization
from ...physics.equations.structure import cross_diffusing
from ...physics.interfaces.blocks import Blocks, as_pairs
from ...physics.interfaces.term import PRODUCTION, Stiffness, Term
from .conductances import WALL_PENALTY
from .iterate import EdgeIterate
from .limiter import Limiter
from .means import Means

FADING = 0.03
"""The rate at which an undershoot decays, in (p + 1)² A/h². Else a passing front leaves wiggles,
on which cross-diffusion feeds. A flow smooths nothing, so half of its own rate is added."""


class Fading(Term):
    """That part has no mass. The reactions act on it along their tangent at the cell's mean, so
    that a linear sink or exchange is exact, however stiff. A species' own growth is left out,
    since nothing would saturate it. With cross-diffusion or a flow, it also decays (FADING).

    residual.c adds its residual.
    """

    account = PRODUCTION

    def __init__(self, own: Discretization, limiter: Limiter) -> None:
        self._own, self._limiter = own, limiter
        mixing, reactions = own.equations.structure.mixing, own.equations.structure.reactions
        fed = {(i, k) for i, j in reactions for mixed, k in mixing if mixed == j}
        # Fading makes a front lag a little, and spreads it far where A is rough.
        crossed = cross_diffusing(own.equations.A.expression) | bool(own.equations.fields)
        self._fades = crossed & ~own.rough.rows
        self._pairs = as_pairs(sorted({*mixing, *fed}))

    def tangent_at(self, point: EdgeIterate) -> np.ndarray | None:
        """As (owned cell, i, j). It is that at the start of the stage, if there is one."""
        return self._tangent(point.before, point.stiffness) if point.before else None

    def jacobian(self, point: EdgeIterate, memo: None, blocks: Blocks) -> None:
        if (tangent := self.tangent_at(point)) is None:
            return
        own, (_, N, size) = self._own, point.X.shape
        cells, slopes = self._limiter.limited_slopes(point)
        removed = (np.eye(N * size) - slopes).reshape(len(cells), N, size * N * size)
        losses = (-tangent[cells] @ removed).reshape(len(cells), N, size, N, size)
        rows, columns = self._pairs.T
        masses = own.basis.mass(own.weights[cells])[:, None]
        values = masses @ losses[:, rows, :, columns].swapaxes(0, 1)
        cells = cells.astype(np.int32)[:, None]
        blocks.add(cells, cells, np.ascontiguousarray(values), pairs=self._pairs)

    @keeps_last_result
    def _tangent(self, before: Means, stiffness: Stiffness) -> np.ndarray:
        tangent = before.tangent[: self._own.basis.owned].copy()
        own = range(tangent.shape[1])
        tangent[:, own, own] = np.minimum(tangent[:, own, own], 0) - self._decay(stiffness)
        return tangent

    @keeps_last_result
    def _decay(self, stiffness: Stiffness) -> np.ndarray:
        diffusive = FADING / WALL_PENALTY * stiffness.rates * self._fades
        rates = diffusive + stiffness.carrying / 2
        for members in self._own.equations.parts.shares != 0:  # or the complement's would not fade
            rates[:, members] = rates[:, members].max(axis=1, keepdims=True)
        return rates
