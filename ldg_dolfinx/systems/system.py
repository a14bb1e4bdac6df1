"""What Newton's method needs of a system."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..discrete.scales import Scales


@dataclass(frozen=True)
class Stage:
    """The equation U(W) − `history` + `tau` · loss(W, `time`) = 0, which all formulas lead to.

    A field's is loss = 0. An `instant` one finds the fields alone, for the densities of `history`.
    """

    time: float
    tau: float
    history: np.ndarray
    instant: bool = False

    def residual(self, U: np.ndarray, loss: np.ndarray, scales: Scales) -> np.ndarray:
        if not len(scales.field_times):
            return U - self.history + self.tau * loss
        return scales.stored[:, None] * (U - self.history) + scales.steps(self.tau)[:, None] * loss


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

    def padded(self, balance: np.ndarray) -> np.ndarray:
        """The whole residual that has this one of the balance, and no other."""

    def jacobian(self, stage: Stage, sizes: np.ndarray) -> None:
        """Fill `matrix` at the point of the last residual, scaled for densities of these sizes."""
