"""What Newton's method needs of a system."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc


@dataclass(frozen=True)
class Stage:
    """The equation U(W) − `history` + `tau` · loss(W, `time`) = 0, which all formulas lead to."""

    time: float
    tau: float
    history: np.ndarray


class System(Protocol):
    """The matrix is free of units: it has the residual's `rows` and the update's `columns`."""

    x: PETSc.Vec
    matrix: PETSc.Mat
    rows: np.ndarray
    columns: np.ndarray
    evaluation: Any
    """The scheme's terms at the point of the last residual."""

    def start(self, X: np.ndarray) -> None:
        """Set `x` to the first guess, given in the scheme's coordinates."""

    def coefficients(self, x: PETSc.Vec) -> np.ndarray:
        """A copy of the part of `x` that holds the scheme's coordinates."""

    def replace(self, x: PETSc.Vec, X: np.ndarray) -> None:
        """Put these coordinates into `x`."""

    def residual(self, stage: Stage, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """The whole residual and that of the balance, both unscaled."""

    def jacobian(self, stage: Stage, sizes: np.ndarray) -> None:
        """Fill `matrix` at the point of the last residual, scaled for densities of these sizes."""
