"""The term that draws P towards its mean, where a step would otherwise raise the entropy."""

import numpy as np

from ..algebra.blocks import Blocks, own_pairs
from ..discrete.discretization import Discretization
from ..terms.term import REGULARIZATION, Term
from .point import EdgePoint


class Flattening(Term):
    """It acts only in a stage whose `Easing` asks for it."""

    account = REGULARIZATION

    def __init__(self, own: Discretization) -> None:
        self._own = own

    def residual(self, point: EdgePoint, ledger: np.ndarray) -> None:
        if (rates := point.context.easing.flattening) is not None:
            cells, matrices = self._matrices(rates)
            ledger[REGULARIZATION, cells] += np.matvec(matrices, point.X[cells])

    def jacobian(self, point: EdgePoint, memo: None, blocks: Blocks) -> None:
        if (rates := point.context.easing.flattening) is not None:
            cells, matrices = self._matrices(rates)
            blocks.add(cells[:, None], cells[:, None], matrices, pairs=own_pairs(point.X.shape[1]))

    def _matrices(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have a rate, and their matrices as (cell, species, a, b)."""
        own, cells = self._own, np.flatnonzero(rates).astype(np.int32)
        mass = own.basis.mass(own.weights[cells])
        without_mean = mass - mass[:, :, :1] * mass[:, :1] / mass[:, :1, :1]
        factors = np.outer(rates[cells], own.physics.fields.stored)
        return cells, factors[:, :, None, None] * without_mean[:, None]
