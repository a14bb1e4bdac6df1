"""Whether the states that a run visits are well-posed, and whether its entropy suits them."""

import numpy as np
import ufl

from ..base.errors import SolveError
from ..base.parallel import any_rank, collective
from ..base.thresholds import MARGIN
from ..formulas.instant import Instant
from ..formulas.symbolic import Expr, entries
from ..models.definiteness import as_state, backwards_at, is_indefinite, runs_backwards
from ..physics.discretization import Discretization
from ..physics.equations.equations import Equations
from ..physics.interfaces.state import State

UNSUITED_WARNING = (
    "No entropy is known to decay in this model: s''A is indefinite at some of the run's states. "
    "The masses balance and the densities keep their bounds, but the entropy may rise and is not "
    "checked, and the paper's proof of convergence does not apply."
)

_LEAST_DENSITY = 1e-6
"""A bounded density is judged at no less than this share of its size."""
_LEAST_ROOM = 1e-6
"""A cell is not judged if a complement has no more than this share of its room left."""
_OFF_A_POLE = 0.01
"""Where A is undefined, it is taken at densities that are smaller or larger by this share."""


class Parabolicity:
    """It checks A and s''A at the mean densities of each cell.

    A is the diffusion matrix, and s'' the Hessian of the entropy density. Diffusion lets the
    entropy decay where s''A is positive semidefinite.
    """

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        self._discretization = discretization
        self._centres = basis.centres(basis.cells)
        self._kernel = equations.kernel(_matrices, (equations.size,))

    def judged(self, state: State) -> State:
        """The state, which is marked as `unsuited` if s''A is indefinite in any cell.

        It raises if A is undefined, or if diffusion runs backwards. All ranks call it together.
        """
        equations, comm = self._discretization.equations, self._discretization.basis.comm
        rho = self._densities(state)
        A, coercivity, is_inside = self._matrices_at(rho, state.instant)
        is_undefined = np.isnan(A).any(axis=(1, 2))
        is_unsuited = is_indefinite(np.where(np.isfinite(coercivity), coercivity, 0))
        if not any_rank(comm, is_undefined.any() or is_unsuited.any()):
            return state

        rho = equations.origins.values_to_user(rho[is_inside, : equations.fields.first])
        opening = f"The solve failed at t = {state.time:.9g}. "
        if self._discretization.traces:
            opening += f"On the surface, rho is ({', '.join(equations.names)}). "
        with collective(comm):
            if is_undefined.any():
                raise SolveError(
                    f"{opening}The diffusion matrix is undefined at "
                    f"{as_state(rho[is_undefined][0])}, which the densities have reached."
                )
            is_backwards = runs_backwards(np.nan_to_num(A[is_unsuited], posinf=0, neginf=0))
            # A gradient flow has further terms, and is judged with those.
            if is_backwards.any() and not equations.energies:
                raise SolveError(opening + backwards_at(rho[is_unsuited][is_backwards][0]))
        return state._replace(unsuited=True)

    def _densities(self, state: State) -> np.ndarray:
        """The densities that are judged, as (owned cell, species).

        They are the cells' means, drawn towards the mean over the domain by the MARGIN by which
        they may overshoot.
        """
        discretization, sizes = self._discretization, state.scales.density
        means = discretization.basis.integrals(state.U) / discretization.volumes[:, None]
        rho = means + MARGIN * (state.mass / discretization.volume - means)
        is_bounded = discretization.equations.bounded[: len(sizes)]
        return np.where(is_bounded, np.maximum(rho, _LEAST_DENSITY * sizes), rho)

    def _matrices_at(
        self, rho: np.ndarray, instant: Instant
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A and s''A as (cell that has room left, i, j), and the mask of those cells."""
        A, coercivity, room = self._kernel(self._centres, rho[..., None], at=instant)
        if np.isnan(A).any():  # The mean over the domain may sit on a pole too.
            for factor in (1 - _OFF_A_POLE, 1 + _OFF_A_POLE):
                beside = self._kernel(self._centres, factor * rho[..., None], at=instant)[0]
                A = np.where(np.isnan(A), beside, A)
        is_inside = room[..., 0].min(axis=1) > _LEAST_ROOM
        return A[is_inside, ..., 0], coercivity[is_inside, ..., 0], is_inside


def _matrices(equations: Equations, rho: Expr) -> list[Expr]:
    """The kernel of A and s''A without the fields, and of each complement's share of its room.

    The vector of those shares starts with an extra 1, so that it is not empty without complements.
    """
    parts = equations.entropy.complete(entries(rho))
    species = range(equations.fields.first)
    A, coercivity = (
        ufl.as_matrix([[matrix[i, j] for j in species] for i in species])
        for matrix in (equations.users_A(parts), equations.hessian_A(parts))
    )
    complements = zip(parts[equations.size :], equations.parts.room_terms, strict=True)
    shares = [complement / room for complement, room in complements]
    return [A, coercivity, ufl.as_vector([1, *shares])]
