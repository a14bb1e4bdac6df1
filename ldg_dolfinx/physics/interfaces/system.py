"""What Newton's method needs of a system."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from .context import Context, Stage
from .operator import Operator
from .term import Evaluation


class Residual(NamedTuple):
    """With units. `balance` is that of the stage's equation, and `whole` that of the system."""

    evaluation: Evaluation
    balance: np.ndarray
    whole: np.ndarray


class System(Protocol):
    """It alone knows how a vector holds the cells' coordinates, and any other unknowns.

    The matrix is free of units: it has the residual's `rows` and the update's `columns`.
    `coarse` is the coarse level of its multigrid, or None.
    """

    matrix: PETSc.Mat
    coarse: Any
    rows: np.ndarray
    columns: np.ndarray

    def vector(self, X: np.ndarray, context: Context) -> np.ndarray:
        """The unknowns for these coordinates."""

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """The part of a vector that holds them. It may be a view."""

    def replaced(self, x: np.ndarray, X: np.ndarray) -> np.ndarray:
        """An update `x` whose coordinates are cut to X."""

    def padded(self, balance: np.ndarray) -> np.ndarray:
        """The whole residual that has this one of the balance, and no other."""

    def residual(self, stage: Stage, x: np.ndarray) -> Residual: ...

    def assemble(self, found: Evaluation, sizes: np.ndarray) -> None:
        """Fill `matrix` at the point of the last residual, scaled for densities of these sizes."""


def balance_rows(operator: Operator, sizes: np.ndarray) -> np.ndarray:
    """Factors, by species, that free the balance of units."""
    return operator.basis.cell_map.size_global / (operator.discretization.volume * sizes)
