"""Ending a gradient flow that has become ill-posed, or whose equation takes it out of bounds."""

import numpy as np
import ufl

from ...base.errors import InputError, LdgError, SolveError
from ...base.parallel import collective, largest
from ...base.thresholds import MARGIN
from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import derivative
from ...models.bounds import how_to_free
from ...models.definiteness import as_state, runs_backwards
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.state import State

_NEAR_THE_EDGE = 1e-6
"""To see what the laws do at a bound, they are taken where a part has this share of its size."""
_VANISHING = 1e-2
"""A coefficient vanishes at a bound if it is there below this share of its value well inside. That
holds for a power of the density down to the cube root."""
_UNDERSHOOT = 1e-3
"""Where nothing keeps a bound, the stored density may pass it by this share of its size."""

_UNDEFINED = "The mobility, the energy or the potential is undefined at {}."
_BACKWARDS = (
    "Diffusion runs backwards at {}, since the energy is not convex there or the mobility is "
    "negative. No mesh can resolve that. To let phases separate, give a gradient_energy."
)
_NEGATIVE_MOBILITY = (
    "The mobility times the gradient energy is negative at {}, so that the shortest waves grow "
    "without limit. If the densities are not to get there, give them bounds."
)


class Watch:
    """It judges the accepted states. All ranks use it together."""

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        assert equations.energies
        self._discretization = discretization
        self._fourth_order = equations.energies.fourth_order
        self._centres = basis.centres(basis.cells)
        self._kernel = equations.kernel(_coefficients, (equations.size,))

    def check(self, state: State) -> None:
        """Raise unless the state can be trusted."""
        self._check_well_posed(state)
        if state.time:
            self._check_bounds(state)

    def _check_well_posed(self, state: State) -> None:
        """Raise if the terms of the highest order let short waves grow, at any cell's means."""
        discretization, equations = self._discretization, self._discretization.equations
        N = equations.fields.first
        means = discretization.basis.integrals(state.U) / discretization.volumes[:, None]
        # The means may overshoot by this margin, so they are drawn in by as much.
        means += MARGIN * (state.mass / discretization.volume - means)
        floors = _NEAR_THE_EDGE * state.scales.density
        means = np.where(equations.bounded[: len(floors)], np.maximum(means, floors), means)
        # Nor may they fill a room, at whose edge a logarithm has no value.
        filled = (means @ equations.parts.shares.T).max(axis=1, initial=0, keepdims=True)
        means[:, :N] /= np.where(
            equations.parts.shares[:, :N].any(axis=0), np.maximum(filled + _NEAR_THE_EDGE, 1), 1
        )
        matrices = self._kernel(self._centres, means[..., None], at=state.instant)
        is_undefined = np.isnan(matrices).any(axis=(0, 2, 3, 4))
        A, tangent = np.nan_to_num(matrices, posinf=0, neginf=0)[..., 0]

        fourth = self._fourth_order
        second = [i for i in range(N) if i not in fourth]
        diffusion = (A + A @ tangent)[:, second][:, :, second]
        # Mκ is the product of the blocks of A between those species and the chemical potentials.
        of_fourth_order = A[:, fourth, N:] @ A[:, N:][:, :, fourth]
        faults = {
            _UNDEFINED: is_undefined,
            _BACKWARDS: runs_backwards(diffusion) if second else False,
            _NEGATIVE_MOBILITY: runs_backwards(of_fourth_order) if fourth else False,
        }
        with collective(discretization.basis.comm):
            for message, has_fault in faults.items():
                if np.any(has_fault):
                    rho = equations.origins.values_to_user(means[has_fault][0, :N])
                    raise _error(state, message.format(as_state(rho)))

    def _check_bounds(self, state: State) -> None:
        """Raise if a part has reached a bound that the equation does not keep.

        The scheme would keep it, by moving mass, and so solve another problem.
        """
        discretization, equations = self._discretization, self._discretization.equations
        parts, basis = equations.parts, discretization.basis
        if not parts.bounded.any():
            return
        P = discretization.stored(state.U) if state.unmended is None else state.unmended
        lowest = parts.of(basis.at_points(P).mT).min(axis=(0, 1), initial=0)
        undershoots = largest(basis.comm, -lowest) / parts.sizes(state.scales.density)
        for part in np.flatnonzero(parts.bounded & (undershoots > _UNDERSHOOT)).tolist():
            if not self._is_kept(part, state):
                name = equations.names[int(np.abs(parts.slopes[part]).argmax())]
                raise _error(
                    state,
                    f"'{name}' is forced out of its bounds, since its mobility does not vanish "
                    f"there and its energy has no barrier. {how_to_free(name)}",
                )

    def _is_kept(self, part: int, state: State) -> bool:
        """Whether the drift of a part vanishes at its bound, or meets an infinite slope of Ψ there.

        That is judged on the way from the inner state to the bound, along one species.
        """
        equations, scales = self._discretization.equations, state.scales
        N, slopes = equations.fields.first, equations.parts.slopes[part]
        i = int(np.abs(slopes).argmax())
        inner = scales.inner_state[: equations.size]
        at_edge = inner.copy()
        at_edge[i] -= (1 - _NEAR_THE_EDGE) * scales.inner_state[part] / slopes[i]

        drifts, stiffnesses = [], []
        for densities in (inner, at_edge):
            in_cells = np.tile(densities[:, None], (len(self._centres.cells), 1, 1))
            A, tangent = (
                m[..., 0] for m in self._kernel(self._centres, in_cells, at=state.instant)
            )
            flux = slopes @ A  # the part's own row, as (cell, component)
            drifts.append(np.abs(flux[:, N:] * scales.density[N:]).max(initial=0))
            diffusion = flux[:, i] + (flux * tangent[:, :, i]).sum(axis=1)
            stiffnesses.append(np.abs(diffusion).max(initial=0))
        comm = self._discretization.basis.comm
        (drift_inside, drift), (stiffness_inside, stiffness) = largest(comm, [drifts, stiffnesses])
        return bool(drift <= _VANISHING * drift_inside or _VANISHING * stiffness > stiffness_inside)


def _error(state: State, message: str) -> LdgError:
    if state.time:
        return SolveError(f"The solve failed at t = {state.time:.9g}. {message}")
    return InputError(message)


def _coefficients(equations: Equations, state: Expr) -> list[Expr]:
    """Build the kernel of A, and of the derivative of each chemical potential's local terms.

    The latter is a matrix between all components too, with zeros in the other rows.
    """
    energies, size = equations.energies, equations.size
    assert energies
    rows: list[list[Expr]] = [[0] * size for _ in range(size)]
    for row, law in energies.local.items():
        for j in range(equations.fields.first):
            rows[row][j] = derivative(law, j, len(equations.names) - len(energies.local))(
                entries(state)
            )
    return [equations.A(entries(state)), ufl.as_matrix(rows)]
