"""What holds the stored density at 0 where a species can never be."""

import numpy as np

from ...physics.discretization import Discretization
from ...physics.interfaces.blocks import Blocks, as_pairs
from ...physics.interfaces.term import REGULARIZATION, Term
from .iterate import EdgeIterate


class Voids(Term):
    """A decay of nothing, which keeps the steady equations of a branch regular."""

    account = REGULARIZATION

    def __init__(self, own: Discretization) -> None:
        self._cells = np.flatnonzero(own.voids.any(axis=1)).astype(np.int32)
        self._voids, self._mass = own.voids[self._cells], own.masses.matrices(self._cells)
        self._pairs = as_pairs([(i, i) for i in range(own.equations.size)])

    def residual(self, point: EdgeIterate, ledger: np.ndarray) -> np.ndarray:
        rates = self._voids / point.context.scales.diffusion_times.min()
        ledger[REGULARIZATION, self._cells] += rates[..., None] * point.X[self._cells] @ self._mass
        return rates

    def jacobian(self, point: EdgeIterate, memo: np.ndarray, blocks: Blocks) -> None:
        cells, values = self._cells[:, None], memo[..., None, None] * self._mass[:, None]
        blocks.add(cells, cells, values, pairs=self._pairs)
