"""Whether the states that a run visits are well-posed, and whether its entropy suits them."""

import numpy as np
import ufl

from ..base.errors import SolveError
from ..base.parallel import any_rank, collective
from ..base.thresholds import FED, MARGIN
from ..formulas.symbolic import Expr, entries
from ..models.definiteness import as_state, backwards_at, is_indefinite, runs_backwards
from ..physics.discretization import Discretization
from ..physics.equations.equations import Equations
from ..physics.interfaces.state import State

UNSUITED = (
    "No entropy is known to decay in this model: s''A is indefinite at some of the run's states. "
    "The masses balance and the densities keep their bounds, but the entropy may rise and is not "
    "checked, and the paper's proof of convergence does not apply."
)


class Parabolicity:
    """It looks at the cells' means, drawn in by the MARGIN by which those may overshoot."""

    def __init__(self, discretization: Discretization) -> None:
        self._own, equations, basis = discretization, discretization.equations, discretization.basis
        self._centres, self._species = basis.centres(basis.cells), equations.fields.first
        self._kernel = equations.kernel(_matrices, (equations.size,))

    def judged(self, state: State) -> State:
        """With whether s''A has been indefinite. It raises if diffusion runs backwards."""
        own, N, sizes = self._own, self._species, state.scales.density
        means = own.basis.integrals(state.U) / own.volumes[:, None]
        rho = means + MARGIN * (state.mass / own.volume - means)
        rho = np.where(own.equations.bounded[: len(sizes)], np.maximum(rho, FED * sizes), rho)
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
        rho = own.equations.origins.values_to_user(rho[inside, :N])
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


def _matrices(equations: Equations, rho: Expr) -> list[Expr]:
    parts, species = equations.entropy.complete(entries(rho)), range(equations.fields.first)
    blocks = [
        ufl.as_matrix([[matrix[i, j] for j in species] for i in species])
        for matrix in (equations.A(parts), equations.hessian_A(parts))
    ]
    rooms = zip(parts[equations.size :], equations.parts.room_terms, strict=True)
    return [*blocks, ufl.as_vector([1, *(left / room for left, room in rooms)])]
