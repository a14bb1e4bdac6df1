"""The state at each cell's mean."""

from typing import NamedTuple

import numpy as np
import ufl

from ...formulas.symbolic import Expr
from ...mesh.spaces.reductions import by_cell
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from .equations import EdgeEquations


class Means(NamedTuple):
    """By cell, with ghosts. `levels` (s') and `tangent` (∂f/∂ρ) are at the admissible `parts`."""

    stored: np.ndarray
    parts: np.ndarray
    levels: np.ndarray
    tangent: np.ndarray


class Averages:
    def __init__(self, discretization: Discretization, edge: EdgeEquations) -> None:
        basis, self._rows = discretization.basis, discretization.averages
        self._centres = basis.centres(np.arange(basis.local))
        self._values = edge.equations.kernel(_values, (edge.equations.size,), of=[edge])

    def of(self, P: np.ndarray, settings: np.ndarray) -> Means:
        stored = by_cell(P, self._rows[..., None])[..., 0]
        parts, levels, tangent = self._values(self._centres, stored[..., None], at=settings)
        return Means(stored, parts[..., 0], levels[..., 0], tangent[..., 0])


def _values(equations: Equations, edge: EdgeEquations, stored: Expr) -> list[Expr]:
    parts = edge.admissible(stored)
    tangent = equations.tangent(equations.rounded_f, ufl.as_vector(parts[: equations.size]))
    return [ufl.as_vector(parts), equations.entropy.gradient(parts), tangent]
