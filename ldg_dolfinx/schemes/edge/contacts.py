"""The flux through faces at which the potential jumps."""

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
from .conductances import inverse_lengths
from .equations import EdgeEquations
from .iterate import EdgeIterate

_CONTACT = 1e3
"""The conductance of a face where the potential jumps, in (p + 1)² A/h. Its error is 1/this."""

type _Coefficients = tuple[np.ndarray, np.ndarray]
"""The conductance and the shared potential, each as (face, species, point)."""


class Contacts(Term):
    """The flux through the faces that `has_jump` marks, at which the potential jumps.

    P jumps there too, so no gradient may be taken across such a face. Each side's P is in
    equilibrium with some density in a potential that both share. The flux is a large conductance
    times the jump between those two densities.

    It is computed from P and not from w, since the poorer side may fall towards 0 at the face,
    which no polynomial w follows.
    """

    account = DIFFUSION
    replayable = True

    def __init__(
        self, discretization: Discretization, edge: EdgeEquations, has_jump: np.ndarray
    ) -> None:
        equations = discretization.equations
        none_flipped = np.zeros(len(has_jump), bool)
        self._faces = discretization.faces.part(has_jump, none_flipped)
        self._may_cross = (equations.fields.stored & ~discretization.closed)[has_jump]
        self._potential = OnFaces(discretization.potential, self._faces)
        by_species = (equations.size,)
        self._flux = FaceFlux(
            discretization, self._faces, _contact_flux, [edge], by_species, by_species
        )

    def residual(self, iterate: EdgeIterate, ledger: np.ndarray) -> _Coefficients:
        context = iterate.context
        coefficients = self._coefficients(context.scales, self._potential(context.instant))
        self._flux.add_moments(iterate, ledger[DIFFUSION], *coefficients)
        return coefficients

    def jacobian(self, iterate: EdgeIterate, memo: _Coefficients, blocks: Blocks) -> None:
        self._flux.add_jacobian(iterate, blocks, *memo)

    @keeps_last_result
    def _coefficients(self, scales: Scales, V: np.ndarray) -> _Coefficients:
        """Return the conductance and the shared potential, for V as (face, side, species, point).

        Both are those of the less permeable side, where the permeability is A exp(−V). The face
        then resists _CONTACT times less than that side's cell, however large the jump.
        """
        conductivity = scales.conductivity_with_ghosts[self._faces.cells][..., None]
        with np.errstate(divide="ignore"):  # An immobile species is the least permeable of all.
            log_permeability = np.log(conductivity) - V / scales.w[:, None]
        takes_first = log_permeability[:, 0] <= log_permeability[:, 1]
        chosen_conductivity = np.where(takes_first, conductivity[:, 0], conductivity[:, 1])
        shared_V = np.where(takes_first, V[:, 0], V[:, 1])
        per_length = inverse_lengths(self._faces) * self._may_cross
        return _CONTACT * per_length[..., None] * chosen_conductivity, shared_V


def _contact_flux(
    equations: Equations,
    edge: EdgeEquations,
    first: Expr,
    second: Expr,
    V: Expr,
    conductance: Expr,
    shared_V: Expr,
) -> list[Expr]:
    """Return the flux from the `first` side's P to the `second`'s. V is (side, species)."""
    of_first = _in_lower_potential(equations, edge, first, V[0, :] - shared_V)
    of_second = _in_lower_potential(equations, edge, second, V[1, :] - shared_V)
    return [conductance[i] * (of_first[i] - of_second[i]) for i in range(equations.size)]


def _in_lower_potential(
    equations: Equations, edge: EdgeEquations, P: list[Expr], drop: Expr
) -> Expr:
    """Return the densities that have P's w in a potential that is lower by `drop`.

    Beyond the edge they follow their tangent, so the flux still responds to an undershoot.
    """
    entropy = equations.entropy

    def in_equilibrium_with(parts: list[Expr]) -> Expr:
        return ufl.as_vector(entropy.u(entries(entropy.gradient(parts) + drop)))

    parts = edge.admissible(ufl.as_vector(P))
    inside = ufl.variable(ufl.as_vector(parts[: equations.size]))
    tangent = ufl.diff(in_equilibrium_with(entropy.complete(entries(inside))), inside)
    return in_equilibrium_with(parts) + tangent * (ufl.as_vector(P) - inside)
