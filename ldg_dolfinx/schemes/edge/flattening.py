"""The term that draws P towards its mean, in two kinds of cell.

Where a step would otherwise raise the entropy, its `Easing` gives the rates. And if A vanishes in
a part of a cell, nothing else holds the polynomial there. Over long steps it would swing to values
far beyond its neighbours', and make the equations singular. Explicit steps leave this term out.
"""

import numpy as np

from ...base.last_result import keeps_last_result
from ...physics.discretization import Discretization
from ...physics.interfaces.blocks import Blocks, own_pairs
from ...physics.interfaces.context import Context
from ...physics.interfaces.term import REGULARIZATION, Term
from ...physics.scales.scales import Scales
from .iterate import EdgeIterate

_IN_CUT_CELLS = 0.1
"""The rate there over A/h². Diffusion levels a cell at about π² A/h², so this adds 1 % to that."""


class Flattening(Term):
    account = REGULARIZATION

    def __init__(self, own: Discretization) -> None:
        self._own = own

    def residual(self, point: EdgeIterate, ledger: np.ndarray) -> None:
        cells, matrices = self._acting(point.context)
        if len(cells):
            ledger[REGULARIZATION, cells] += np.matvec(matrices, point.X[cells])

    def jacobian(self, point: EdgeIterate, memo: None, blocks: Blocks) -> None:
        cells, matrices = self._acting(point.context)
        if len(cells):
            blocks.add(cells[:, None], cells[:, None], matrices, pairs=own_pairs(point.X.shape[1]))

    def _acting(self, context: Context) -> tuple[np.ndarray, np.ndarray]:
        return self._matrices(context.scales, context.easing.flattening)

    @keeps_last_result
    def _matrices(self, scales: Scales, eased: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The cells that have a rate, and their matrices as (cell, species, a, b)."""
        own, basis = self._own, self._own.basis
        per_weight = basis.volumes / own.volumes / basis.diameters[: basis.owned] ** 2
        rates = _IN_CUT_CELLS * scales.cut * scales.conductivity * per_weight[:, None]
        if eased is not None:
            rates += np.outer(eased, scales.stored)
        cells = np.flatnonzero(rates.any(axis=1)).astype(np.int32)
        mass = basis.mass(own.weights[cells])
        without_mean = mass - mass[:, :, :1] * mass[:, :1] / mass[:, :1, :1]
        return cells, rates[cells, :, None, None] * without_mean[:, None]
