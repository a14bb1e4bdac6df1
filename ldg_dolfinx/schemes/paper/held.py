"""Entropy variables that are given, and not found from the species' balances."""

from functools import cached_property

import numpy as np

from ...base.thresholds import ABSENT, FLOOR, TRACE
from ...physics.discretization import Discretization
from ...physics.fields.contacts import contact_levels
from ...physics.interfaces.blocks import Blocks, as_pairs
from ...physics.interfaces.context import Stage
from ...physics.interfaces.term import PRODUCTION, Term
from .iterate import PaperIterate


class Held(Term):
    """In its voids, a species has the w of an absent one. In a stage at `equilibrium`, it has that
    of its contacts everywhere else."""

    def __init__(self, discretization: Discretization) -> None:
        self._own, self._void = discretization, discretization.voids
        self._fields, self._constant = (
            discretization.equations.fields,
            discretization.basis.constant,
        )

    def residual(self, point: PaperIterate, ledger: np.ndarray) -> None:
        if point.context.easing.equilibrium:
            gaps = self._fields.driven(point.W).copy()
            gaps[..., 0] -= self._levels / self._constant
            moments = self._own.masses.times(self._pull(point)[..., None] * gaps)
            ledger[PRODUCTION, : len(gaps)] -= moments

    def jacobian(self, point: PaperIterate, memo: None, blocks: Blocks) -> None:
        scales, own = point.context.scales, np.eye(len(self._fields.stored))
        matrices = (self._void * scales.density / scales.w / point.context.tau)[..., None] * own
        if point.context.easing.equilibrium:
            matrices += self._pull(point)[..., None] * self._fields.drive
        cells = np.flatnonzero(matrices.any(axis=(1, 2))).astype(np.int32)[:, None]
        pairs = as_pairs(np.argwhere(self._fields.drive))
        values = matrices[cells, *pairs.T][..., None, None] * self._own.masses.matrices(cells)
        blocks.add(cells, cells, values, pairs=pairs)

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        residual[self._void] = 0

    def levelled(self, point: PaperIterate, update: np.ndarray) -> np.ndarray:
        empty = np.zeros(update.shape[1:])
        empty[:, 0] = point.context.scales.w * np.log(ABSENT * FLOOR) / self._constant
        return np.where(self._void[..., None], empty - point.X, update)

    def _pull(self, point: PaperIterate) -> np.ndarray:
        """By cell and species. It is so strong that nothing else in a balance counts."""
        scales, stored = point.context.scales, self._fields.stored
        most = scales.density[stored].max() / scales.w / TRACE
        return point.stiffness.rates * most * stored * ~self._void

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.mean(contact_levels(self._own), axis=0)
