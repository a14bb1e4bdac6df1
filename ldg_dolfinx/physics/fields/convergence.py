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
    """Measures Newton's iterates in a problem with fields."""

    def __init__(self, discretization: Discretization, depletion: Depletion) -> None:
        super().__init__(discretization)
        self.depletion = depletion
        self._fields = discretization.equations.fields.rows

    def follow(self, context: Context, stiffness: Stiffness, tolerance: float) -> Convergence:
        """Begin to follow one solve.

        A field has no mass that must balance, and it magnifies the round-off of the charge.
        """
        scales = context.scales
        components = self.species(context, stiffness, tolerance)
        residual_noise = scales.field_noise(0.0).tolist()
        change_noise = scales.field_noise(context.tau).tolist()
        for j in self._fields:
            size = components[j].scale
            components[j] = ComponentScales(
                size,
                NEGLIGIBLE * size,
                0.0,  # Nothing feeds it.
                math.inf,  # Any defect of its mass will do.
                (residual_noise[j], change_noise[j]),
            )
        return _FieldConvergence(self, components, tolerance, context)


class _MinorityConvergence(Convergence):
    """Follows the iterates with their errors relative to each cell's own density."""

    _criterion: FieldCriterion

    def _measure(
        self, evaluation: Evaluation, residual: np.ndarray, before: np.ndarray
    ) -> IterateSizes:
        levels = self._criterion.depletion.levels(evaluation.U, evaluation.iterate.context.scales)
        return self._criterion.measure(self._species, evaluation, residual, before, levels)


class _FieldConvergence(Convergence):
    """Follows the iterates in the usual way, and is done once the minorities have converged too."""

    def __init__(
        self,
        criterion: FieldCriterion,
        components: list[ComponentScales],
        tolerance: float,
        context: Context,
    ) -> None:
        super().__init__(criterion, components, tolerance)
        self._context = context
        self._minorities = _MinorityConvergence(criterion, components, tolerance)

    def update(self, evaluation: Evaluation, residual: np.ndarray, *, damped: bool) -> None:
        minorities = self._minorities
        super().update(evaluation, residual, damped=damped)
        minorities.update(evaluation, residual, damped=damped)
        # Once the majorities are done, further iterations only polish the iterate.
        self.waits = self.done
        self.done &= minorities.done
        self.contraction = max(self.contraction, minorities.contraction)
        self.error = max(self.error, minorities.error)

    @property
    def amounts(self) -> np.ndarray:
        """By component, the sizes for which the Jacobian is scaled.

        That of a field includes the field that all the charge would make.
        """
        scales = self._context.scales
        return np.maximum(scales.density, self.sizes.held) * (1 + scales.unscreened)

    @property
    def stagnates(self) -> bool:
        return super().stagnates and (self._minorities.done or self._minorities.stagnates)

    def is_round_off(self, evaluation: Evaluation, noise: np.ndarray) -> bool:
        for_majorities = self.waits or super().is_round_off(evaluation, noise)
        return for_majorities and self._minorities.is_round_off(evaluation, noise)

    def largest_shift(self, loose: float) -> float:
        """Bound the shift of w in a mass correction. It moves charge, which a field magnifies."""
        return loose / float(self._context.scales.magnification(self._context.tau).max())
