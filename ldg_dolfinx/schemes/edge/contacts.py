"""Faces at which the potential jumps."""

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...formulas.symbolic import Expr, entries
from ...physics.assembly.faces import FaceFlux
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.blocks import Blocks
from ...physics.interfaces.term import DIFFUSION, Term
from ...physics.medium.potential import OnFaces
from ...physics.scales.scales import Scales
from .equations import EdgeEquations
from .iterate import EdgeIterate

CONTACT = 1e3
"""The conductance of a face where the potential jumps, in (p + 1)² A/h. Its error is 1/this."""


class Contacts(Term):
    """Where the potential jumps, so does P, and no gradient may be taken across the face.

    Each side's P is in equilibrium with some density in a potential that both share. The flux
    through the `chosen` faces is a large conductance times the jump between those two densities.
    It is of P, since the poorer side may fall towards 0 at the face, which no polynomial w follows.
    """

    account, replayable = DIFFUSION, True

    def __init__(self, own: Discretization, edge: EdgeEquations, chosen: np.ndarray) -> None:
        self._faces = faces = own.faces.part(chosen, np.zeros(len(chosen), bool))
        self._free = (own.equations.fields.stored & ~own.closed)[chosen]
        self._potential, shape = OnFaces(own.potential, faces), (own.equations.size,)
        self._flux = FaceFlux(own, faces, _across, [edge], shape, shape)

    def residual(self, point: EdgeIterate, ledger: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data = self._conductances(point.context.scales, self._potential(point.context.instant))
        self._flux.add_moments(point, ledger[DIFFUSION], *data)
        return data

    def jacobian(
        self, point: EdgeIterate, memo: tuple[np.ndarray, np.ndarray], blocks: Blocks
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
    equations: Equations,
    edge: EdgeEquations,
    first: Expr,
    second: Expr,
    V: Expr,
    conductance: Expr,
    shared: Expr,
) -> list[Expr]:
    sides = [_shifted(equations, edge, P, V[k, :] - shared) for k, P in enumerate((first, second))]
    return [conductance[i] * (sides[0][i] - sides[1][i]) for i in range(equations.size)]


def _shifted(equations: Equations, edge: EdgeEquations, P: list[Expr], drop: Expr) -> Expr:
    """The densities with P's w in a potential that is lower by `drop`.

    Beyond the edge they follow their tangent, so the flux still answers to an undershoot.
    """
    entropy, N = equations.entropy, equations.size

    def balanced(parts: list[Expr]) -> Expr:
        return ufl.as_vector(entropy.u(entries(entropy.gradient(parts) + drop)))

    parts = edge.admissible(ufl.as_vector(P))
    inside = ufl.variable(ufl.as_vector(parts[:N]))
    tangent = ufl.diff(balanced(entropy.complete(entries(inside))), inside)
    return balanced(parts) + tangent * (ufl.as_vector(P) - inside)
