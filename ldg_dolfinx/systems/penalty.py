"""The paper's penalty where the species differ: with fields, and with membranes."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..symbolic import Expr, entries, gradients
from .face_terms import FaceTerms


class LocalPenalty(FaceTerms):
    """η_F h is the mobility on the face: a constant one would drown a minority in round-off.

    It is positive and multiplies ⟦w⟧, as the proof asks. A `given` one replaces the species'.
    """

    def __init__(self, discretization: Discretization) -> None:
        physics, given = discretization.physics, discretization.space.penalty
        self._faces, self._basis = discretization.faces, discretization.basis
        self._open = ~discretization.closed
        self._fixed = physics.fields.stored & (given is not None)
        self._eta = np.zeros((len(self._faces.cells), physics.size, self._faces.weights.shape[1]))
        self._given, own = given or 0.0, [(i, i) for i in range(physics.size)]

        def law(first: list[Expr], second: list[Expr], V: Expr, eta: Expr) -> list[Expr]:
            sides = [ufl.as_vector(side) for side in (first, second)]
            slopes = [gradients(physics.entropy.u, sides[k] - V[k, :], own) for k in (0, 1)]
            means = [1 if self._fixed[i] else (slopes[0][i] + slopes[1][i]) / 2 for i, _ in own]
            jumps = entries(physics.fields.driving(sides[0] - sides[1]))
            return [eta[i] * means[i] * jumps[i] for i, _ in own]

        potentials = self._faces.both_sides(physics.potential)
        super().__init__(self._faces, physics.size, law, potentials, self._eta, coarse=False)

    def rescale(self, scales: Scales) -> None:
        sides = self._basis.with_ghosts(scales.local_diffusivity)[self._faces.cells]
        eta = np.where(self._fixed, self._given, 1 / (1 / sides).mean(axis=1))
        self._eta[:] = (self._open * eta / self._faces.h[:, None])[..., None]
