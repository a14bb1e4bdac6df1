"""Faces at which the potential jumps."""

import numpy as np
import ufl

from ..algebra.blocks import Blocks
from ..constants import CONTACT
from ..discrete.discretization import Discretization
from ..discrete.potential import OnFaces
from ..discrete.scales import Scales
from ..forms.edge import EdgePhysics
from ..forms.physics import Physics
from ..memo import keeps_last_result
from ..symbolic import Expr, entries
from ..terms.faces import FaceFlux
from ..terms.term import DIFFUSION, Term
from .point import EdgePoint


class Contacts(Term):
    """Where the potential jumps, so does P, and no gradient may be taken across the face.

    Each side's P is in equilibrium with some density in a potential that both share. The flux
    through the `chosen` faces is a large conductance times the jump between those two densities.
    It is of P, since the poorer side may fall towards 0 at the face, which no polynomial w follows.
    """

    account, replayable = DIFFUSION, True

    def __init__(self, own: Discretization, edge: EdgePhysics, chosen: np.ndarray) -> None:
        self._faces = faces = own.faces.part(chosen, np.zeros(len(chosen), bool))
        self._free = (own.physics.fields.stored & ~own.closed)[chosen]
        self._potential, shape = OnFaces(own.potential, faces), (own.physics.size,)
        self._flux = FaceFlux(own, faces, _across, [edge], shape, shape)

    def residual(self, point: EdgePoint, ledger: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data = self._conductances(point.context.scales, self._potential(point.context.instant))
        self._flux.add_moments(point, ledger[DIFFUSION], *data)
        return data

    def jacobian(
        self, point: EdgePoint, memo: tuple[np.ndarray, np.ndarray], blocks: Blocks
    ) -> None:
        self._flux.add_jacobian(point, blocks, *memo)

    @keeps_last_result
    def _conductances(self, scales: Scales, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The conductance and the shared potential, as (face, species, point).

        Both are those of the less permeable side, where the permeability is A exp(−V). The face
        then resists CONTACT times less than that side's cell, however large the jump.
        """
        faces = self._faces
        conductivity = scales.conductivity_with_ghosts[faces.cells][..., None]
        with np.errstate(divide="ignore"):  # an immobile species has the least of all
            permeability = np.log(conductivity) - V / scales.w[:, None]
        first = permeability[:, 0] <= permeability[:, 1]
        slower, shared = (np.where(first, side[:, 0], side[:, 1]) for side in (conductivity, V))
        per_length = (faces.basis.degree + 1) ** 2 / faces.h[:, None] * self._free
        return CONTACT * per_length[..., None] * slower, shared


def _across(
    physics: Physics,
    edge: EdgePhysics,
    first: Expr,
    second: Expr,
    V: Expr,
    conductance: Expr,
    shared: Expr,
) -> list[Expr]:
    sides = [_shifted(physics, edge, P, V[k, :] - shared) for k, P in enumerate((first, second))]
    return [conductance[i] * (sides[0][i] - sides[1][i]) for i in range(physics.size)]


def _shifted(physics: Physics, edge: EdgePhysics, P: list[Expr], drop: Expr) -> Expr:
    """The densities with P's w in a potential that is lower by `drop`.

    Beyond the edge they follow their tangent, so the flux still answers to an undershoot.
    """
    entropy, N = physics.entropy, physics.size

    def balanced(parts: list[Expr]) -> Expr:
        return ufl.as_vector(entropy.u(entries(entropy.gradient(parts) + drop)))

    parts = edge.admissible(ufl.as_vector(P))
    inside = ufl.variable(ufl.as_vector(parts[:N]))
    tangent = ufl.diff(balanced(entropy.complete(entries(inside))), inside)
    return balanced(parts) + tangent * (ufl.as_vector(P) - inside)
