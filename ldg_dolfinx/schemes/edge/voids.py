"""The term that holds the stored density at 0 where a species can never be."""

import numpy as np

from ...physics.discretization import Discretization
from ...physics.interfaces.blocks import Blocks, own_pairs
from ...physics.interfaces.term import REGULARIZATION, Term
from .iterate import EdgeIterate


class Voids(Term):
    """A decay of each species in its voids, over the shortest diffusion time.

    A void is a cell that the species can neither enter nor be produced in, and that starts empty.
    There is nothing there to decay, but the term keeps the steady equations of a branch regular.
    """

    account = REGULARIZATION

    def __init__(self, discretization: Discretization) -> None:
        self._cells = np.flatnonzero(discretization.voids.any(axis=1)).astype(np.int32)
        self._is_void = discretization.voids[self._cells]
        self._masses = discretization.masses.matrices(self._cells)
        self._pairs = own_pairs(discretization.equations.size)

    def residual(self, iterate: EdgeIterate, ledger: np.ndarray) -> np.ndarray:
        """Add the decay. The memo has its rates, as (cell with a void, species)."""
        cells = self._cells
        rates = self._is_void / iterate.context.scales.diffusion_times.min()
        ledger[REGULARIZATION, cells] += rates[..., None] * iterate.X[cells] @ self._masses
        return rates

    def jacobian(self, iterate: EdgeIterate, memo: np.ndarray, blocks: Blocks) -> None:
        cells = self._cells[:, None]
        blocks.add(cells, cells, memo[..., None, None] * self._masses[:, None], pairs=self._pairs)
