"""Keeping the masses exact when Newton's method stops early."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..discrete.basis import Basis
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..parallel import total
from ..systems.scheme import Evaluation

_LARGEST_SHIFT = 3e-6
"""In the scale of w. U follows the shift along its tangent, and so misses u(w) by its square."""


class MassCorrection:
    """A last Newton step, for the masses alone: it adds one constant to each species' w."""

    def __init__(self, physics: Physics, basis: Basis) -> None:
        self._physics, self._basis = physics, basis
        self._batches = list(basis.batches(*basis.rule))

    @cached_property
    def _kernel(self) -> Kernel:
        physics = self._physics
        return Kernel(
            lambda dx, w: [dx * physics.weight * physics.density_slopes(w)], (), (physics.size,)
        )

    def restored[E: Evaluation](
        self, found: E, defect: np.ndarray, unit: np.ndarray, most: float
    ) -> E | None:
        """`found` with `defect` less mass, unless w must move by more than `most` of its `unit`."""
        basis, group, moments = self._basis, self._physics.structure.entropy_group, []
        for points in self._batches:
            w = basis.at_points(found.W[points.cells])
            moments.append(basis.moments(self._kernel(points, basis.weights[points.cells], w)[0]))
        slopes = np.concatenate(moments).reshape(-1, len(defect) // group, group, group, basis.size)
        matrices = total(basis.comm, basis.integrals(slopes).sum(axis=0))
        defect = defect * self._physics.fields.stored
        sizes = np.einsum("gii->gi", matrices)[..., None]
        try:
            shift = -np.linalg.solve(matrices / sizes, defect.reshape(-1, group, 1) / sizes)
        except np.linalg.LinAlgError:  # a mixture that is full everywhere
            return None
        if not (np.abs(shift.ravel()) <= min(most, _LARGEST_SHIFT) * unit).all():
            return None
        gain = np.einsum("cgija,gj->cgia", slopes, shift[..., 0]).reshape(found.U.shape)
        W = found.W.copy()
        W[..., 0] += shift.ravel() / basis.constant
        return replace(found, W=W, U=found.U + gain, mass=found.mass + basis.masses(gain))
