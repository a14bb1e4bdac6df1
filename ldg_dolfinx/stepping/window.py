"""Newton's update in the few cells that still have a large residual, with all others held.

A front needs many iterations, each with a new Jacobian, long after the rest has converged. The
residual is always that of the whole mesh, so a window changes the path and not the solution.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..algebra.block_matrix import BlockMatrix
from ..algebra.petsc_options import PetscOptions
from ..algebra.tile_matrix import TileMatrix
from ..constants import SLOW, WINDOW
from ..parallel import any_rank, largest, total
from ..systems.system import Residual, balance_rows
from ..terms.operator import Operator
from .linear import LinearSolver


class _Open(NamedTuple):
    """`within` is a mask of the cells and ghosts."""

    within: np.ndarray
    blocks: BlockMatrix | TileMatrix
    ksp: PETSc.KSP


class Window:
    def __init__(self, operator: Operator, linear: LinearSolver) -> None:
        self._operator, self._basis, self._links = operator, operator.basis, linear.links
        self._petsc = PetscOptions(linear.options, {})
        self._open: _Open | None = None

    def update(self, now: Residual, sizes: np.ndarray) -> np.ndarray | None:
        """Of the coordinates, for densities of these sizes. None asks for a whole one."""
        operator, context, residual = self._operator, now.found.point.context, now.balance
        if not (window := self._around(np.abs(residual) / sizes[:, None])):
            return None
        within, blocks, ksp = window
        rows, columns = balance_rows(operator, sizes), operator.units(context.scales, sizes)[0]
        blocks.clear()
        blocks.scale(context.tau * rows, columns)
        operator.add_jacobian(now.found, blocks, within=within)
        blocks.finish()

        cells, (x, b) = within[: len(residual)], blocks.matrix.createVecs()
        b.array_w[:] = (residual[cells] * rows[:, None]).ravel()
        ksp.solve(b, x)
        update = np.zeros(residual.shape)
        update[cells] = -columns[:, None] * x.array_r.reshape(-1, *residual.shape[1:])
        x.destroy()
        b.destroy()
        return update if ksp.is_converged else None

    def shut(self) -> None:
        if self._open:
            self._open.ksp.destroy()
            self._open.blocks.matrix.destroy()
        self._open = None

    def close(self) -> None:
        self.shut()
        self._petsc.close()

    def _around(self, residual: np.ndarray) -> _Open | None:
        """A window stays while the largest residuals are inside. Then a whole update is due, since
        windows that follow them would only push a smooth error to and fro."""
        basis, own, (share, layers, widest) = self._basis, self._operator.discretization, WINDOW
        misses = residual.reshape(basis.owned, own.physics.size * basis.size).max(axis=1)
        misses /= own.volumes
        most = largest(basis.comm, misses.max(initial=0))
        if self._open:
            outside = misses[~self._open.within[: basis.owned]]
            if any_rank(basis.comm, (outside > SLOW * most).any()):
                self.shut()
            return self._open
        cells = misses > share * most
        for layer in range(layers + 1):
            cells = self._widened(cells) if layer else cells
            if not 0 < total(basis.comm, cells.sum()) < widest * basis.cell_map.size_global:
                return None
        within = basis.with_ghosts(cells) > 0
        given = basis, own.physics.size, self._operator.couplings()
        blocks = (
            BlockMatrix(*given, within=within)
            if self._links is None
            else TileMatrix(*given, self._links, within=within)
        )
        ksp = PETSc.KSP().create(basis.comm)
        ksp.setOptionsPrefix(self._petsc.prefix)
        ksp.setOperators(blocks.matrix)
        ksp.setFromOptions()
        self._open = _Open(within, blocks, ksp)
        return self._open

    def _widened(self, cells: np.ndarray) -> np.ndarray:
        basis, pairs = self._basis, self._operator.discretization.faces.cells
        marks = basis.with_ghosts(cells.astype(float))
        marks[pairs[marks[pairs[:, 0]] + marks[pairs[:, 1]] > 0]] = 1
        return basis.sum_ghosts(marks) > 0
