"""A stage's equations as Newton's method sees them: one vector of unknowns, and one matrix."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from .context import Context, Stage
from .operator import Operator
from .term import Evaluation


class Residual(NamedTuple):
    """The residual of a system at one iterate, in the problem's own units.

    evaluation: that of the operator at the iterate's coordinates.
    balance: the residual of the stage's equation, as (owned cell, species, basis function).
    whole: the residual of all the system's equations, laid out as its vector of unknowns.
    """

    evaluation: Evaluation
    balance: np.ndarray
    whole: np.ndarray


class System(Protocol):
    """The layout of the unknowns in a vector x, with their residual and their Jacobian.

    In the condensed system x holds the coordinates X alone. In the mixed system it also holds the
    gradients and the flux. Nothing but the system knows where.

    matrix: the Jacobian, scaled to be free of units.
    rows, columns: that scaling, each laid out as x: `matrix` is diag(rows) · J · diag(columns).
        So the residual times `rows` is its right side, and its solution times `columns` is what
        Newton's method subtracts from x.
    coarse: the coarse level of its multigrid, or None.
    """

    matrix: PETSc.Mat
    coarse: Any
    rows: np.ndarray
    columns: np.ndarray

    def vector(self, X: np.ndarray, context: Context) -> np.ndarray:
        """Return the vector of all unknowns that belongs to these coordinates."""

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Return the part of a vector that holds the coordinates. It may be a view."""

    def replaced(self, x: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the update `x`, once damping has cut its coordinates down to X."""

    def padded(self, balance: np.ndarray) -> np.ndarray:
        """Return the whole residual that has this `balance`, and zeros for all other equations."""

    def residual(self, stage: Stage, x: np.ndarray) -> Residual:
        """Evaluate the stage's equations at x."""

    def assemble(self, evaluation: Evaluation, sizes: np.ndarray) -> None:
        """Fill `matrix` at the iterate of the last residual, whose `evaluation` is given.

        The `rows` and `columns` are chosen for species of these `sizes`.
        """


def balance_rows(operator: Operator, sizes: np.ndarray) -> np.ndarray:
    """Return the factors that free the balance of units: by species, 1 / (mean volume · size)."""
    return operator.basis.cell_map.size_global / (operator.discretization.volume * sizes)
