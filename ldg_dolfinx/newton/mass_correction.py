"""Keeping the masses exact when Newton's method stops early."""

import numpy as np

from ..base.parallel import total
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.term import Evaluation

LARGEST_SHIFT = 3e-6
"""Of a mass correction, in the scale of w. U follows its tangent, and misses u(w) by its square."""


class MassCorrection:
    """A last Newton step, for the masses alone: it adds one constant to each species' w."""

    def __init__(self, operator: Operator) -> None:
        self._operator, discretization = operator, operator.discretization
        self._discretization, self._basis = discretization, discretization.basis
        basis, equations = self._basis, discretization.equations
        self._group, self._stored = equations.structure.entropy_group, equations.fields.stored
        self._batches = [(own, basis.weights[own.cells]) for own in basis.batches(*basis.rule)]

    def restored(self, found: Evaluation, defect: np.ndarray, most: float) -> Evaluation | None:
        """`found` with `defect` less mass, unless w must move by more than `most` of its scale."""
        basis, group, kernel = self._basis, self._group, self._discretization.weighted_density
        W, moments = self._operator.rough_W(found), []
        for points, weights in self._batches:
            w = basis.at_points(W.take(points.cells, 0))
            moments.append(basis.moments(kernel(points, weights, w, at=found.iterate.settings)[1]))
        slopes = np.concatenate(moments).reshape(-1, len(defect) * group, basis.size)
        shift = self._solve(total(basis.comm, basis.masses(slopes)), -defect * self._stored)
        most = min(most, LARGEST_SHIFT)
        if not all(
            abs(share) <= most for share in (shift / found.iterate.context.scales.w).tolist()
        ):
            return None
        if group == 1:
            gain = slopes * shift[:, None]
        else:
            gain = shift @ slopes.reshape(-1, group, group, basis.size)
        point = self._operator.shifted(found.iterate, shift)
        return Evaluation(point, found.ledger, found.memos, found.U + gain, found.loss)

    def _solve(self, slopes: np.ndarray, masses: np.ndarray) -> np.ndarray:
        if self._group == 1:
            return masses / slopes
        matrix, sizes = slopes.reshape(self._group, -1), slopes[:: self._group + 1]
        try:
            return np.linalg.solve(matrix / sizes[:, None], masses / sizes)
        except np.linalg.LinAlgError:  # a mixture that is full everywhere
            return masses * np.nan
