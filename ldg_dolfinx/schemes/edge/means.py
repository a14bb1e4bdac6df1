"""The cells' means of the stored density, and what the model gives at them."""

from typing import NamedTuple

import numpy as np
import ufl

from ...formulas.symbolic import Expr
from ...mesh.spaces.reductions import by_cell
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from .equations import EdgeEquations


class Means(NamedTuple):
    """The state at each cell's mean. All arrays have the ghost cells.

    stored: the mean of P, as (cell, species).
    parts: the admissible parts that stand for it, as (cell, part).
    levels: their entropy variables s', as (cell, species).
    tangent: ∂f/∂ρ at those parts, as (cell, i, j).
    """

    stored: np.ndarray
    parts: np.ndarray
    levels: np.ndarray
    tangent: np.ndarray


class MeansFinder:
    """Finds the `Means` of a stored density. The model is evaluated at the cells' centres."""

    def __init__(self, discretization: Discretization, edge: EdgeEquations) -> None:
        basis, equations = discretization.basis, edge.equations
        self._averages = discretization.averages
        self._centres = basis.centres(np.arange(basis.local))
        self._kernel = equations.kernel(_state_at_mean, (equations.size,), of=[edge])

    def of(self, P: np.ndarray, settings: np.ndarray) -> Means:
        """Return the means of the coefficients P, which have ghosts."""
        stored = by_cell(P, self._averages[..., None])[..., 0]
        parts, levels, tangent = self._kernel(self._centres, stored[..., None], at=settings)
        return Means(stored, parts[..., 0], levels[..., 0], tangent[..., 0])


def _state_at_mean(equations: Equations, edge: EdgeEquations, mean: Expr) -> list[Expr]:
    """Build the kernel of the `parts`, the `levels` and the `tangent` of `Means`."""
    parts = edge.admissible(mean)
    tangent = equations.tangent(equations.rounded_f, ufl.as_vector(parts[: equations.size]))
    return [ufl.as_vector(parts), equations.entropy.gradient(parts), tangent]
