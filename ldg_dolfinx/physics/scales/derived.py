"""The sizes of the derived fields, which may vanish while the densities do not.

An odd convolution of a uniform density is 0, and so is the chemical potential between two phases.
So their errors are compared with what a change of the densities by their own sizes could make.
"""

import numpy as np
import ufl

from ...base.parallel import largest
from ...formulas.symbolic import Expr, entries, finite, gradients
from ...formulas.tracing import reads
from ..discretization import Discretization
from ..equations.equations import Equations

_CELLS_CROSSED = 4.0
"""A velocity counts as a diffusivity of so many times its speed times the cell's diameter. An
undershoot then fades as fast as it does in a flow."""


def derived_responses(discretization: Discretization, state: np.ndarray) -> np.ndarray:
    """Return how far each derived field can move per unit of each component, near this state.

    The result is (component, component), with zeros in the other rows. All ranks call it together.
    """
    equations, basis = discretization.equations, discretization.basis
    if not equations.fields.derived.any():
        return np.zeros((equations.size, equations.size))
    kernel = equations.kernel(_slopes, (equations.size,))
    in_cells = np.tile(state[:, None], (basis.owned, 1, 1))
    slopes, A = kernel(basis.centres(basis.cells), in_cells, at=discretization.initial_instant)
    by_cell = np.abs(slopes) + np.abs(A)
    responses = largest(basis.comm, by_cell[..., 0].max(axis=0, initial=0))
    if discretization.convolver:
        responses[equations.convolutions.rows] *= discretization.convolver.magnitudes[:, None]
    return np.where(equations.fields.derived[:, None], responses, 0)


def with_derived_sizes(sizes: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Raise the derived fields' sizes to their responses to the components before them."""
    sizes = sizes.copy()
    for j in np.flatnonzero(responses.any(axis=1)).tolist():
        sizes[j] = max(sizes[j], responses[j] @ sizes)
    return sizes


def shares_as_diffusion(discretization: Discretization) -> np.ndarray:
    """Return the share with which each column of A counts as diffusion, as (owned cell, component).

    It is 1 but for a derived field that is smooth on the scale of the cells. The gradient of such a
    field is a velocity, which counts as the diffusion that crosses a cell as fast.
    """
    equations, basis = discretization.equations, discretization.basis
    steepnesses = np.full(equations.size, np.inf)
    if discretization.convolver:
        steepnesses[equations.convolutions.rows] = discretization.convolver.steepnesses
    if energies := equations.energies:
        longest_wave = 2 * np.pi / np.ptp(discretization.domain.bounds, axis=0).max()
        for i, j in energies.chemical_potentials.items():
            law = energies.local[j]
            if i not in energies.fourth_order:
                steepnesses[j] = steepnesses[sorted(reads(law.expression))].max(
                    initial=longest_wave
                )
    return np.minimum(_CELLS_CROSSED * np.outer(basis.diameters[: basis.owned], steepnesses), 1)


def _slopes(equations: Equations, state: Expr) -> list[Expr]:
    """Build the kernel of the derivatives of the operands and the chemical potentials.

    Its second output is A/L², for the domain's length L. A chemical potential's row of A holds κ,
    so that estimates the term −div(κ∇ρ).
    """
    convolutions, energies = equations.convolutions, equations.energies
    laws = dict(zip(convolutions.rows, convolutions.operands, strict=True))
    if energies:
        laws.update(energies.local)
    pairs = [(row, j) for row, law in laws.items() for j in sorted(reads(law.expression))]
    values = gradients(lambda state: {row: law(state) for row, law in laws.items()}, state, pairs)
    slopes = dict(zip(pairs, values, strict=True))
    components = range(equations.size)
    matrix = ufl.as_matrix([[slopes.get((i, j), 0) for j in components] for i in components])
    return [finite(matrix), equations.A(entries(state)) / equations.length**2]
