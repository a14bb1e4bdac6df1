"""Keeping the masses exact when Newton's method stops early."""

import numpy as np

from ..base.parallel import total
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.term import Evaluation

_LARGEST_SHIFT = 3e-6
"""The most that a correction adds to w, in the scale of w. The moments U follow their tangent, and
so miss those of u(w) by the square of the shift."""


class MassCorrection:
    """A last Newton step, for the masses alone: it adds one constant to each species' w."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._discretization = operator.discretization
        self._basis = basis = self._discretization.basis
        equations = self._discretization.equations
        # The number of species in a group that the entropy couples. It is either all of them or 1.
        self._group = equations.structure.entropy_group
        self._stored = equations.fields.stored
        self._batches = [
            (points, basis.weights[points.cells]) for points in basis.batches(*basis.rule)
        ]

    def corrected(
        self, evaluation: Evaluation, defect: np.ndarray, largest_shift: float
    ) -> Evaluation | None:
        """The evaluation whose U has less mass by the `defect`. Its loss stays as it is.

        The defect is the mass that the stage's residual has, by species. The result is None if w
        would have to move by more than `largest_shift` or `_LARGEST_SHIFT` times its scale. All
        ranks call it together.
        """
        basis, group = self._basis, self._group
        slopes = self._slopes(evaluation).reshape(-1, len(defect) * group, basis.size)
        mass_slopes = total(basis.comm, basis.masses(slopes))
        shift = self._shift_for(-defect * self._stored, mass_slopes)

        limit = min(largest_shift, _LARGEST_SHIFT)
        shares = shift / evaluation.iterate.context.scales.w
        if not all(abs(share) <= limit for share in shares.tolist()):
            return None
        if group == 1:
            gain = slopes * shift[:, None]
        else:
            gain = shift @ slopes.reshape(-1, group, group, basis.size)
        iterate = self._operator.shifted(evaluation.iterate, shift)
        U = evaluation.U + gain
        return Evaluation(iterate, evaluation.ledger, evaluation.memos, U, evaluation.loss)

    def _slopes(self, evaluation: Evaluation) -> np.ndarray:
        """The moments of ∂u/∂w in each owned cell, for the pairs of species within a group."""
        basis, kernel = self._basis, self._discretization.weighted_density
        W = self._operator.approximate_W(evaluation)
        moments = []
        for points, weights in self._batches:
            w = basis.at_points(W.take(points.cells, 0))
            slopes = kernel(points, weights, w, at=evaluation.iterate.settings)[1]
            moments.append(basis.moments(slopes))
        return np.concatenate(moments)

    def _shift_for(self, masses: np.ndarray, mass_slopes: np.ndarray) -> np.ndarray:
        """By species, the shift of w that adds these masses. It is not finite if there is none.

        `mass_slopes` is the matrix ∂massᵢ/∂wⱼ, flattened, or its diagonal for groups of one.
        """
        if self._group == 1:
            return masses / mass_slopes
        matrix = mass_slopes.reshape(self._group, -1)
        diagonal = mass_slopes[:: self._group + 1]
        try:
            return np.linalg.solve(matrix / diagonal[:, None], masses / diagonal)
        except np.linalg.LinAlgError:  # It is singular for a mixture that is full everywhere.
            return masses * np.nan
