"""When Newton's method is done, with fields and their minorities."""

import math

import numpy as np

from ...base.thresholds import NEGLIGIBLE
from ..discretization import Discretization
from ..interfaces.context import Context
from ..interfaces.term import Evaluation, Stiffness
from ..scales.convergence import ComponentScales, Convergence, Criterion, IterateSizes
from .depletion import Depletion


class FieldCriterion(Criterion):
    def __init__(self, discretization: Discretization, depletion: Depletion) -> None:
        super().__init__(discretization)
        self.depletion = depletion

    def follow(self, context: Context, stiffness: Stiffness, tolerance: float) -> Convergence:
        """A field has no mass, and magnifies the round-off of the charge."""
        scales, species = context.scales, self.species(context, stiffness, tolerance)
        noise = np.transpose([scales.field_noise(0.0), scales.field_noise(context.tau)]).tolist()
        for j in np.flatnonzero(~scales.stored).tolist():
            species[j] = ComponentScales(
                species[j].scale, NEGLIGIBLE * species[j].scale, 0.0, math.inf, tuple(noise[j])
            )
        return _WithMinorities(self, species, tolerance, context)


class _Minorities(Convergence):
    """Errors count relative to each cell's own density."""

    _criterion: FieldCriterion

    def _measure(self, found: Evaluation, residual: np.ndarray, before: np.ndarray) -> IterateSizes:
        levels = self._criterion.depletion.levels(found.U, found.iterate.context.scales)
        return self._criterion.measure(self._species, found, residual, before, levels)


class _WithMinorities(Convergence):
    """It also waits for the minorities."""

    def __init__(
        self,
        criterion: FieldCriterion,
        species: list[ComponentScales],
        tolerance: float,
        context: Context,
    ) -> None:
        super().__init__(criterion, species, tolerance)
        self._context = context
        self._minorities = _Minorities(criterion, species, tolerance)

    def update(self, found: Evaluation, residual: np.ndarray, *, damped: bool) -> None:
        minorities = self._minorities
        super().update(found, residual, damped=damped)
        minorities.update(found, residual, damped=damped)
        self.waits = self.done
        self.done &= minorities.done
        self.contraction = max(self.contraction, minorities.contraction)
        self.error = max(self.error, minorities.error)

    @property
    def amounts(self) -> np.ndarray:
        """A field's equation is scaled by what all the charge would make of it."""
        scales = self._context.scales
        return np.maximum(scales.density, self.sizes.held) * (1 + scales.unscreened)

    @property
    def stagnates(self) -> bool:
        return super().stagnates and (self._minorities.done or self._minorities.stagnates)

    def is_round_off(self, found: Evaluation, noise: np.ndarray) -> bool:
        majorities = self.waits or super().is_round_off(found, noise)
        return majorities and self._minorities.is_round_off(found, noise)

    def largest_shift(self, loose: float) -> float:
        """A mass correction moves charge, which a field magnifies."""
        return loose / float(self._context.scales.magnification(self._context.tau).max())
