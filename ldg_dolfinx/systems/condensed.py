"""The system for w alone, with its exact Jacobian."""

import numpy as np
from petsc4py import PETSc

from .block_matrix import BlockMatrix
from .reduced import Evaluation, ReducedScheme
from .system import Stage, row_scales


class CondensedSystem:
    def __init__(
        self, scheme: ReducedScheme, coarse_degree: int | None = None, *, plain: bool = False
    ) -> None:
        self._scheme, self._basis = scheme, scheme.basis
        self._species = scheme.physics.size
        self._rows = row_scales(scheme)
        self._row_of_entry = np.tile(self._rows.repeat(self._basis.size), self._basis.owned)
        self.blocks = BlockMatrix(scheme.discretization, coarse_degree, plain=plain)
        self.matrix = self.blocks.matrix
        self.x = self.matrix.createVecRight()

    def start(self, W: np.ndarray) -> None:
        self.x.array[:] = W.ravel()

    def coefficients(self, x: PETSc.Vec) -> np.ndarray:
        return x.array_r.reshape(-1, self._species, self._basis.size).copy()

    def residual(self, stage: Stage, x: PETSc.Vec, F: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        self._last = last = self._scheme.evaluate(self.coefficients(x))
        residual = last.U - stage.history + stage.tau * last.loss
        np.multiply(self._row_of_entry, residual.ravel(), out=F.array_w)
        return last.U, residual

    def evaluation(self) -> Evaluation:
        return self._last

    def jacobian(self, stage: Stage, inertia: float = 0.0) -> None:
        scheme, blocks = self._scheme, self.blocks
        discretization, factors = scheme.discretization, stage.tau * self._rows
        blocks.clear()
        last, boundary = self._last, scheme.boundary
        inflows, lifting = boundary.linearize(last.W)
        for patch, matrices in scheme.cells.jacobian(
            last.W, last.fields, stage.tau, factors, lifting, boundary.trace
        ):
            blocks.add(patch, patch, matrices)
        for cells, inflow in inflows:
            blocks.add(cells[:, None], cells[:, None], -factors[:, None, None, None] * inflow)
        blocks.add_scalar(discretization.S, factors * discretization.eta, jumps=True)
        for epsilon, C in scheme.regularization:
            blocks.add_scalar(C, factors * epsilon * (1 + inertia))
        blocks.finish()
