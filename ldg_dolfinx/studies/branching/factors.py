"""The direct solver for the steady equations."""

import numpy as np
from petsc4py import PETSc

from ...base.errors import SetupError
from .family import Lost

_ICNTL_WORKSPACE = 14
"""MUMPS's option for the percentage by which its workspace may exceed its estimate."""
_EXTRA_WORKSPACE = 200
"""That percentage. The pivots of the last rows and columns need room."""


def require_mumps() -> None:
    """Raise unless PETSc has the solver that `MumpsFactors` uses."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise SetupError("branches needs the direct solver MUMPS, which this PETSc lacks.")


class MumpsFactors:
    """The LU factors of a matrix. All ranks must use them together.

    It is a context manager, which frees the matrix too.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(matrix)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setMumpsIcntl(_ICNTL_WORKSPACE, _EXTRA_WORKSPACE)
        self._x, self._b = matrix.createVecs()

    def __enter__(self) -> "MumpsFactors":
        return self

    def __exit__(self, *_: object) -> None:
        for petsc_object in (self._pc, self._matrix, self._x, self._b):
            petsc_object.destroy()

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return this rank's part of the solution, or raise `Lost` if the matrix is singular."""
        self._b.array[:] = b
        self._pc.apply(self._b, self._x)
        if not np.isfinite(self._x.norm()):
            raise Lost(
                "the equations are singular, as they are where a compartment or a species that "
                "does not move keeps its own mass"
            )
        return self._x.array_r.copy()
