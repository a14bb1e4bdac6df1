"""The system for the scheme's coordinates alone, with its Jacobian."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..parallel import total
from .block_matrix import BlockMatrix
from .scheme import Scaling, Scheme
from .system import Stage


class CondensedSystem:
    def __init__(
        self, scheme: Scheme[Any], coarse_degree: int | None = None, *, plain: bool = False
    ) -> None:
        self._scheme, self._basis = scheme, scheme.basis
        self._species = len(scheme.scales.density)
        scheme.prepare()
        self.blocks = BlockMatrix(
            self._basis, self._species, scheme.couplings(), coarse_degree, plain=plain
        )
        self.matrix = self.blocks.matrix
        self.x = self.matrix.createVecRight()
        self._scale(scheme.scales.density)

    def start(self, X: np.ndarray) -> None:
        self.replace(self.x, X)

    def replace(self, x: PETSc.Vec, X: np.ndarray) -> None:
        x.array[:] = X.ravel()

    def coefficients(self, x: PETSc.Vec) -> np.ndarray:
        return x.array_r.reshape(-1, self._species, self._basis.size).copy()

    def residual(self, stage: Stage, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        self.evaluation = last = self._scheme.evaluate(self.coefficients(x))
        residual = self._scheme.constraints.residual(stage, last, self._scheme.scales)
        return residual.ravel(), residual

    def padded(self, balance: np.ndarray) -> np.ndarray:
        return balance.ravel()

    def jacobian(self, stage: Stage, sizes: np.ndarray) -> None:
        rows, columns = self._scale(sizes)
        self.blocks.clear()
        scaling = Scaling(float(stage.tau), self._scheme.scales.steps(stage.tau) * rows, columns)
        self._scheme.add_jacobian(self.evaluation, scaling, self.blocks)
        self.blocks.finish()
        if self.blocks.coarse:
            self.blocks.coarse.confine(self._scheme.spreads(self.evaluation, stage.tau))

    def _scale(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = self._basis
        factors = balance_rows(self._scheme, sizes), self._scheme.units(sizes)[0]
        self.rows, self.columns = (np.tile(f.repeat(basis.size), basis.owned) for f in factors)
        return factors


def balance_rows(scheme: Scheme[Any], sizes: np.ndarray) -> np.ndarray:
    """Factors, by species, that free the balance of units."""
    basis = scheme.basis
    return basis.cell_map.size_global / (total(basis.comm, scheme.volumes.sum()) * sizes)
