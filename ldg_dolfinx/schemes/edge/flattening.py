"""The term that draws P towards its mean, in two kinds of cell.

A step that has raised the entropy is repeated with this term in and beside the unresolved cells.
Its `Easing` then gives the rates.

In a *cut* cell, A vanishes in a part of the cell, and nothing else holds the polynomial there. Over
long steps it would swing to values far beyond its neighbours', and make the equations singular.

Explicit steps leave this term out.
"""

import numpy as np

from ...base.last_result import keeps_last_result
from ...physics.discretization import Discretization
from ...physics.interfaces.blocks import Blocks, own_pairs
from ...physics.interfaces.term import REGULARIZATION, Term
from ...physics.scales.scales import Scales
from .iterate import EdgeIterate

_RATE_IN_CUT_CELLS = 0.1
"""The rate in a cell where A partly vanishes, in units of A/h². Diffusion levels a cell at about
π² A/h², so this adds 1 % to that."""


class Flattening(Term):
    """A linear decay of P less its mean, which keeps each cell's mass."""

    account = REGULARIZATION

    def __init__(self, discretization: Discretization) -> None:
        self._discretization = discretization

    def residual(self, iterate: EdgeIterate, ledger: np.ndarray) -> None:
        context = iterate.context
        cells, matrices = self._matrices(context.scales, context.easing.flattening)
        if len(cells):
            ledger[REGULARIZATION, cells] += np.matvec(matrices, iterate.X[cells])

    def jacobian(self, iterate: EdgeIterate, memo: None, blocks: Blocks) -> None:
        context = iterate.context
        cells, matrices = self._matrices(context.scales, context.easing.flattening)
        if len(cells):
            pairs = own_pairs(iterate.X.shape[1])
            blocks.add(cells[:, None], cells[:, None], matrices, pairs=pairs)

    @keeps_last_result
    def _matrices(
        self, scales: Scales, easing_rates: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that have a rate, and their matrices as (cell, species, a, b)."""
        discretization = self._discretization
        basis = discretization.basis
        # The conductivity includes the medium's weight ω, which a rate does not.
        per_weight = basis.volumes / discretization.volumes
        per_area = per_weight / basis.diameters[: basis.owned] ** 2
        rates = _RATE_IN_CUT_CELLS * scales.cut * scales.conductivity * per_area[:, None]
        if easing_rates is not None:
            rates += np.outer(easing_rates, scales.stored)
        cells = np.flatnonzero(rates.any(axis=1)).astype(np.int32)
        mass = basis.mass(discretization.weights[cells])
        # This takes P to the moments of P less its mean, since the first function is the constant.
        without_mean = mass - mass[:, :, :1] * mass[:, :1] / mass[:, :1, :1]
        return cells, rates[cells, :, None, None] * without_mean[:, None]
