"""The Jacobian of a problem in which convolutions, or diffusion on a surface, couple far cells.

The system's matrix lacks those couplings, and is the preconditioner of GMRES. The whole Jacobian is
known only by its products with vectors.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..physics.interfaces.operator import Operator
from ..physics.interfaces.system import System
from ..physics.interfaces.term import Evaluation


class WholeJacobian:
    """It implements a shell matrix for PETSc, which is scaled as the system's matrix is."""

    def __init__(self, operator: Operator, system: System) -> None:
        self._operator = operator
        self._system = system
        self._products: list[Callable[[np.ndarray], np.ndarray]] = []

    def matrix(self) -> PETSc.Mat:
        """Make that matrix. All ranks must destroy it together."""
        sparse = self._system.matrix
        return PETSc.Mat().createPython(sparse.getSizes(), self, comm=sparse.getComm())

    def linearize(self, evaluation: Evaluation) -> None:
        """Follow the system's matrix, which has just been made at this evaluation."""
        context = evaluation.iterate.context
        self._steps = context.scales.steps(context.tau)[:, None]
        self._products = self._operator.distant_jacobians(evaluation)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Put the product with x into y. PETSc calls it."""
        system = self._system
        system.matrix.mult(x, y)
        change = system.coordinates(system.columns * x.array_r)
        for product in self._products:
            y.array[:] += system.rows * system.padded(self._steps * product(change))
