"""Newton's update where the Jacobian's own round-off hides a slow mode."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

_DIFFERENCE = 1e-7
"""The length of a difference, in the unknowns' units. It is about the root of the round-off."""
_RELATIVE_TOLERANCE = 1e-3
"""The factor by which GMRES is to reduce its residual."""
_MOST_ITERATIONS = 12
"""The most iterations of GMRES. Few modes are wrong, and it needs one iteration for each."""


class JacobianFreeCorrection:
    """GMRES on differences of the residual, preconditioned by the solve with the matrix.

    With fields, a thin layer of charge can conduct 1e16 times better than the bulk that fills it.
    Rounding the matrix's entries then adds a leak as large as the bulk's flux. The residual has no
    such leak, since it is made of fluxes, each of which one cell loses and another gains.
    """

    def __init__(self, residual: Callable[[PETSc.Vec], np.ndarray], solver: PETSc.KSP) -> None:
        """`residual` gives the residual without units, and `solver` solves with its matrix."""
        self._residual = residual
        self._solver = solver

    def improve(self, x: PETSc.Vec, step: PETSc.Vec, columns: np.ndarray) -> None:
        """Correct the `step` in place, unless that fails. All ranks call it together.

        The step solves the matrix for the residual at x. It has no units, and `columns` are the
        factors that restore them.
        """
        self._x = x
        self._columns = columns
        self._residual_at_x = self._residual(x)
        sizes = step.getSizes()
        operator = PETSc.Mat().createPython([sizes, sizes], self, comm=step.comm)
        gmres = PETSc.KSP().create(step.comm)
        uncorrected = step.copy()
        gmres.setOperators(operator)
        gmres.getPC().setType("none")
        gmres.setTolerances(rtol=_RELATIVE_TOLERANCE, max_it=_MOST_ITERATIONS)
        gmres.solve(uncorrected, step)
        if not np.isfinite(step.norm()):
            uncorrected.copy(step)
        for petsc_object in (gmres, operator, uncorrected):
            petsc_object.destroy()

    def mult(self, operator: PETSc.Mat, direction: PETSc.Vec, product: PETSc.Vec) -> None:
        """Solve the matrix for the residual's derivative in a direction. PETSc calls this."""
        length = _DIFFERENCE / (direction.norm(PETSc.NormType.INFINITY) or 1)
        # One vector holds first the moved unknowns, and then the difference quotient.
        work = self._x.copy()
        work.array[:] += length * self._columns * direction.array_r
        work.array[:] = (self._residual(work) - self._residual_at_x) / length
        self._solver.solve(work, product)
        work.destroy()
