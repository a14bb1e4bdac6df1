"""Newton's update where the Jacobian's own round-off hides a slow mode."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

_STEP = 1e-7
"""In the unknowns' units: the root of the round-off."""
_OPTIONS = {"rtol": 1e-3, "max_it": 12}
"""Few modes are wrong, and GMRES needs an iteration for each."""


class Differences:
    """GMRES on differences of the residual, preconditioned by the solve with the matrix.

    A thin layer conducts 1e16 times better than the bulk that fills it. Rounding the matrix then
    adds a leak as large as the bulk's flux. The residual has none, since it is made of fluxes.
    """

    def __init__(self, residual: Callable[[PETSc.Vec], np.ndarray], solver: PETSc.KSP) -> None:
        self._residual, self._solver = residual, solver

    def improve(self, x: PETSc.Vec, step: PETSc.Vec, columns: np.ndarray) -> None:
        """`step` solves the matrix for the scaled `residual` at x, and is free of units."""
        self._x, self._columns, self._base = x, columns, self._residual(x)
        operator = PETSc.Mat().createPython([step.getSizes()] * 2, self, comm=step.comm)
        gmres, given = PETSc.KSP().create(step.comm), step.copy()
        gmres.setOperators(operator)
        gmres.getPC().setType("none")
        gmres.setTolerances(**_OPTIONS)
        gmres.solve(given, step)
        if not np.isfinite(step.norm()):
            given.copy(step)
        for made in (gmres, operator, given):
            made.destroy()

    def mult(self, operator: PETSc.Mat, direction: PETSc.Vec, product: PETSc.Vec) -> None:
        length, moved = _STEP / (direction.norm(PETSc.NormType.INFINITY) or 1), self._x.copy()
        moved.array[:] += length * self._columns * direction.array_r
        moved.array[:] = (self._residual(moved) - self._base) / length
        self._solver.solve(moved, product)
        moved.destroy()
