"""The term that acts on what the limiter removes from P, and that reactions therefore miss."""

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

_FADING = 0.03
"""The rate at which an undershoot decays, in (p + 1)² A/h². Without it a passing front leaves
wiggles, on which cross-diffusion feeds."""

_FADING_IN_FLOW = 0.5
"""A flow smooths nothing, so this share of its own rate is added."""


class Fading(Term):
    """A production that is linear in P less the limited P. That difference has no mass.

    The reactions act on it along their tangent at the cell's mean, so that a linear sink or
    exchange is exact, however stiff. A species' own growth is left out, since nothing would
    saturate it. With cross-diffusion or a flow, the difference also decays.

    This class has the tangent and the Jacobian. residual.c adds the residual.
    """

    account = PRODUCTION

    def __init__(self, discretization: Discretization, limiter: Limiter) -> None:
        self._discretization = discretization
        self._limiter = limiter
        equations = discretization.equations
        # Fading makes a front lag a little, and spreads it far where A is rough. So only the
        # species that need it fade by diffusion's rate.
        is_coupled = cross_diffusing(equations.A.expression) | bool(equations.fields)
        self._fades = is_coupled & ~discretization.rough.rows

        # The limiter ties together the species that share a term of the entropy. A reaction that
        # reads one of them therefore depends on them all.
        mixing, reactions = equations.structure.mixing, equations.structure.reactions
        through_reactions = {(i, k) for i, j in reactions for mixed, k in mixing if mixed == j}
        self._pairs = as_pairs(sorted({*mixing, *through_reactions}))

    def tangent_at(self, iterate: EdgeIterate) -> np.ndarray | None:
        """Return the matrix that multiplies P less the limited P, as (owned cell, i, j).

        It is taken at the start of the stage, and is None if the stage has no start.
        """
        if iterate.start_means is None:
            return None
        return self._tangent(iterate.start_means, iterate.stiffness)

    def jacobian(self, iterate: EdgeIterate, memo: None, blocks: Blocks) -> None:
        tangent = self.tangent_at(iterate)
        if tangent is None:
            return
        discretization = self._discretization
        _, N, size = iterate.X.shape
        cells, limiter_slopes = self._limiter.slopes_where_active(iterate)
        # The derivatives of P less the limited P are (cell, i, a and j and b).
        removed_slopes = (np.eye(N * size) - limiter_slopes).reshape(len(cells), N, size * N * size)
        loss_slopes = (-tangent[cells] @ removed_slopes).reshape(len(cells), N, size, N, size)
        rows, columns = self._pairs.T
        by_pair = loss_slopes[:, rows, :, columns].swapaxes(0, 1)  # as (cell, pair, a, b)
        masses = discretization.basis.mass(discretization.weights[cells])
        values = np.ascontiguousarray(masses[:, None] @ by_pair)
        cells = cells.astype(np.int32)[:, None]
        blocks.add(cells, cells, values, pairs=self._pairs)

    @keeps_last_result
    def _tangent(self, means: Means, stiffness: Stiffness) -> np.ndarray:
        tangent = means.tangent[: self._discretization.basis.owned].copy()
        species = range(tangent.shape[1])
        own_sinks = np.minimum(tangent[:, species, species], 0)
        tangent[:, species, species] = own_sinks - self._decay_rates(stiffness)
        return tangent

    @keeps_last_result
    def _decay_rates(self, stiffness: Stiffness) -> np.ndarray:
        """Return the rates of decay, as (owned cell, species)."""
        # The rates of a `Stiffness` have the factor WALL_PENALTY.
        diffusive = _FADING / WALL_PENALTY * stiffness.rates * self._fades
        rates = diffusive + _FADING_IN_FLOW * stiffness.carrying
        # Species that share a complement decay alike, or its own undershoot would not fade.
        for members in self._discretization.equations.parts.shares != 0:
            rates[:, members] = rates[:, members].max(axis=1, keepdims=True)
        return rates
