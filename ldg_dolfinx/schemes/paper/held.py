"""Entropy variables that are prescribed, and not found from the species' balances."""

from functools import cached_property

import numpy as np

from ...base.thresholds import ABSENT, FLOOR
from ...physics.discretization import Discretization
from ...physics.fields.contacts import contact_levels
from ...physics.interfaces.blocks import Blocks, as_pairs
from ...physics.interfaces.context import Stage
from ...physics.interfaces.term import PRODUCTION, Term
from .iterate import PaperIterate

_WEIGHT_OF_OTHER_TERMS = 1e-30
"""The size of a balance's other terms, relative to the one that holds w at equilibrium."""


class HeldEntropyVariables(Term):
    """The term that prescribes w in two cases, both of which arise with fields.

    - In its *voids*, the cells in which it can never be, a species has the w of an absent one.
    - In a stage whose `Easing` asks for `equilibrium`, it has the w of its contacts everywhere
      else. The *contacts* are the walls that give all species and fields a value.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._discretization = discretization
        self._voids = discretization.voids
        self._fields = discretization.equations.fields
        self._constant = discretization.basis.constant

    def residual(self, iterate: PaperIterate, ledger: np.ndarray) -> None:
        """At equilibrium, add a sink in proportion to the gap between w and its contacts' value."""
        if iterate.context.easing.equilibrium:
            gaps = self._fields.driven(iterate.W).copy()
            gaps[..., 0] -= self._contact_levels / self._constant
            moments = self._discretization.masses.times(self._strength(iterate)[..., None] * gaps)
            ledger[PRODUCTION, : len(gaps)] -= moments

    def jacobian(self, iterate: PaperIterate, memo: None, blocks: Blocks) -> None:
        """Add that sink's derivative, and in the voids a mass matrix, which keeps them regular."""
        context, scales = iterate.context, iterate.context.scales
        in_voids = self._voids * scales.density / scales.w / context.tau
        # The factors of each cell's mass matrix, as (cell, species, species).
        factors = in_voids[..., None] * np.eye(len(self._fields.stored))
        if context.easing.equilibrium:
            factors += self._strength(iterate)[..., None] * self._fields.drive
        cells = np.flatnonzero(factors.any(axis=(1, 2))).astype(np.int32)[:, None]
        pairs = as_pairs(np.argwhere(self._fields.drive))
        by_pair = factors[cells, pairs[:, 0], pairs[:, 1]]
        values = by_pair[..., None, None] * self._discretization.masses.matrices(cells)
        blocks.add(cells, cells, values, pairs=pairs)

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        """Drop the balances in the voids."""
        residual[self._voids] = 0

    def with_levels_fixed(self, iterate: PaperIterate, update: np.ndarray) -> np.ndarray:
        """The update, which in the voids leads straight to the w of an absent species."""
        # An absent species has the size ABSENT, and shows the share FLOOR of that in an empty cell.
        absent_W = np.zeros(update.shape[1:])
        absent_W[:, 0] = iterate.context.scales.w * np.log(ABSENT * FLOOR) / self._constant
        return np.where(self._voids[..., None], absent_W - iterate.X, update)

    def _strength(self, iterate: PaperIterate) -> np.ndarray:
        """The sink's factor, by cell and species. Nothing else in a balance counts beside it."""
        scales, is_species = iterate.context.scales, self._fields.stored
        per_rate = scales.density[is_species].max() / scales.w / _WEIGHT_OF_OTHER_TERMS
        return iterate.stiffness.rates * per_rate * is_species * ~self._voids

    @cached_property
    def _contact_levels(self) -> np.ndarray:
        """By species, the middle between the least and the largest w on the contacts."""
        return np.mean(contact_levels(self._discretization), axis=0)
