"""Whether the states that a run visits are well-posed, and whether its entropy suits them."""

import numpy as np
import ufl

from ..constants import FED, MARGIN
from ..discrete.discretization import Discretization
from ..errors import SolveError
from ..forms.physics import Physics
from ..models.definiteness import as_state, backwards_at, is_indefinite, runs_backwards
from ..parallel import any_rank, collective
from ..symbolic import Expr, entries
from .state import State

UNSUITED = (
    "No entropy is known to decay in this model: s''A is indefinite at some of the run's states. "
    "The masses balance and the densities keep their bounds, but the entropy may rise and is not "
    "checked, and the paper's proof of convergence does not apply."
)


class Parabolicity:
    """It looks at the cells' means, drawn in by the MARGIN by which those may overshoot."""

    def __init__(self, discretization: Discretization) -> None:
        self._own, physics, basis = discretization, discretization.physics, discretization.basis
        self._centres, self._species = basis.centres(basis.cells), physics.fields.first
        self._kernel = physics.kernel(_matrices, (physics.size,))

    def judged(self, state: State) -> State:
        """With whether s''A has been indefinite. It raises if diffusion runs backwards."""
        own, N, sizes = self._own, self._species, state.scales.density
        means = own.basis.integrals(state.U) / own.volumes[:, None]
        rho = means + MARGIN * (state.mass / own.volume - means)
        rho = np.where(own.physics.bounded[: len(sizes)], np.maximum(rho, FED * sizes), rho)
        A, coercivity, room = self._kernel(self._centres, rho[..., None], at=state.instant)
        if np.isnan(A).any():  # the mean over the domain may sit on a pole too
            for share in (1 - MARGIN, 1 + MARGIN):
                near = self._kernel(self._centres, share * rho[..., None], at=state.instant)[0]
                A = np.where(np.isnan(A), near, A)
        inside = room[..., 0].min(axis=1) > FED
        A, coercivity = A[inside, ..., 0], coercivity[inside, ..., 0]
        undefined = np.isnan(A).any(axis=(1, 2))
        doubtful = is_indefinite(np.where(np.isfinite(coercivity), coercivity, 0))
        if not any_rank(own.basis.comm, undefined.any() or doubtful.any()):
            return state
        rho = own.physics.origins.values_to_user(rho[inside, :N])
        opening = f"The solve failed at t = {state.time:.9g}. "
        with collective(own.basis.comm):
            if undefined.any():
                raise SolveError(
                    f"{opening}The diffusion matrix is undefined at {as_state(rho[undefined][0])}, "
                    "which the densities have reached."
                )
            backwards = runs_backwards(np.nan_to_num(A[doubtful], posinf=0, neginf=0))
            if backwards.any():
                raise SolveError(opening + backwards_at(rho[doubtful][backwards][0]))
        return state._replace(unsuited=True)


def _matrices(physics: Physics, rho: Expr) -> list[Expr]:
    parts, species = physics.entropy.complete(entries(rho)), range(physics.fields.first)
    blocks = [
        ufl.as_matrix([[matrix[i, j] for j in species] for i in species])
        for matrix in (physics.A(parts), physics.hessian_A(parts))
    ]
    rooms = zip(parts[physics.size :], physics.parts.room_terms, strict=True)
    return [*blocks, ufl.as_vector([1, *(left / room for left, room in rooms)])]
