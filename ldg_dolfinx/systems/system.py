"""What Newton's method needs of a system."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from .reduced import Evaluation, ReducedScheme


@dataclass(frozen=True)
class Stage:
    """The equation U(W) − `history` + `tau` · loss(W, `time`) = 0, which all formulas lead to."""

    time: float
    tau: float
    history: np.ndarray


class System(Protocol):
    x: PETSc.Vec
    matrix: PETSc.Mat

    def start(self, W: np.ndarray) -> None:
        """Set `x` to the first guess W."""

    def coefficients(self, x: PETSc.Vec) -> np.ndarray:
        """A copy of the part of `x` that belongs to w."""

    def residual(self, stage: Stage, x: PETSc.Vec, F: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Fill F. Return U(W) and the residual of the fourth equation, both unscaled."""

    def jacobian(self, stage: Stage, inertia: float) -> None:
        """Fill `matrix` at the point of the last residual, with εC times 1 + `inertia`."""

    def evaluation(self) -> Evaluation:
        """The scheme's terms at the point of the last residual."""


def row_scales(scheme: ReducedScheme) -> np.ndarray:
    """Factors, by species, that free the fourth equation of units."""
    discretization = scheme.discretization
    cells = scheme.basis.cell_map.size_global
    return cells / (discretization.volume * discretization.scales.density)
