"""The continuous functions, as the coarse level of a multigrid preconditioner."""

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from .sparsity import Inserter, allocate


class CoarseLevel:
    """Pᵀ J P, summed from the same patch matrices as J."""

    def __init__(
        self,
        basis: Basis,
        species: int,
        degree: int,
        couplings: list[tuple[np.ndarray, np.ndarray]],
    ) -> None:
        space = fem.functionspace(basis.mesh, ("Lagrange", degree))
        numbering, nodes = space.dofmap.index_map, space.dofmap.list
        nodes = numbering.local_to_global(nodes.ravel()).reshape(nodes.shape)
        self._nodes = np.pad(nodes, ((0, 1), (0, 0)), constant_values=-1).astype(PETSc.IntType)
        self._embedding = _embedding(basis.element, space.ufl_element().basix_element)
        self._species = species
        indices = [(self._indices(rows), self._indices(columns)) for rows, columns in couplings]
        self._blocks = allocate(basis.comm, numbering.size_local, species, indices)
        self.insert = Inserter(self._blocks, species)
        self.matrix = self._blocks.convert("aij", PETSc.Mat())

        size, count = self._embedding.shape
        shape = (basis.owned, species, size, count)
        columns = (
            self._nodes[: basis.owned, None, None] * species
            + np.arange(species, dtype=PETSc.IntType)[:, None, None]
        )
        columns, values = np.broadcast_to(columns, shape), np.broadcast_to(self._embedding, shape)
        kept = np.abs(values) > 1e-14
        starts = np.append(0, kept.sum(axis=-1).cumsum()).astype(PETSc.IntType)
        sizes = [(len(starts) - 1, None), (numbering.size_local * species, None)]
        self.prolongation = PETSc.Mat().createAIJ(
            sizes, csr=(starts, columns[kept], values[kept]), comm=basis.comm
        )
        self._unguided: tuple[PETSc.KSP, int] | None = None
        self._upwinded = False

    def attach(self, preconditioner: PETSc.PC, guide: int | None, *, upwinded: bool) -> None:
        """Further levels are made once, for all species alike, from the block of any `guide`.

        With a flow they need an `upwinded` matrix.
        """
        self._upwinded = upwinded
        preconditioner.setType("mg")
        preconditioner.setMGLevels(2)
        preconditioner.setMGInterpolation(1, self.prolongation)
        preconditioner.getMGCoarseSolve().setOperators(self.matrix)
        if guide is not None:
            self._unguided = preconditioner.getMGCoarseSolve(), guide

    def clear(self) -> None:
        self._blocks.zeroEntries()

    def add(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray | None
    ) -> None:
        """As `Blocks.add`."""
        (cells, height), width, (size, count) = rows.shape, columns.shape[1], self._embedding.shape
        N = self._species if pairs is None else 1
        right = (values.reshape(-1, size) @ self._embedding).reshape(-1, size, width * N * count)
        both = (self._embedding.T @ right).reshape(cells, -1, height, N, count, width, N, count)
        by_node = both.transpose(0, 1, 2, 4, 3, 5, 7, 6)
        self.insert(self._indices(rows), self._indices(columns), by_node, pairs)

    def finish(self) -> None:
        self._blocks.assemble()
        self._blocks.convert("aij", self.matrix)
        self.matrix.setDiagonal(self.matrix.getDiagonal() * (1 + 1e-14))
        if self._upwinded:
            self._upwind()
        if self._unguided:
            self._coarsen(*self._unguided)
            self._unguided = None

    def _upwind(self) -> None:
        """Continuous functions have no jumps to damp a flow, so ILU and GAMG fail on a fast one.
        Each pair of nodes gets the diffusion that it lacks to outweigh the flow between them."""
        N, (starts, columns, values) = self._species, self.matrix.getValuesCSR()
        transposed = self.matrix.transpose(PETSc.Mat())
        mirrored = transposed.getValuesCSR()[2]
        transposed.destroy()
        local = np.arange(len(starts) - 1).repeat(np.diff(starts))
        rows = local + self.matrix.getOwnershipRange()[0]
        lacking = np.abs(values - mirrored) + np.minimum(values + mirrored, 0)
        added = lacking.clip(0) / 2 * ((rows % N == columns % N) & (rows != columns))
        values -= added
        values[rows == columns] += np.bincount(local, added, len(starts) - 1)
        self.matrix.setValuesCSR(starts, columns, values)
        self.matrix.assemble()

    def _coarsen(self, solver: PETSc.KSP, guide: int) -> None:
        """Smoothed aggregation would mix a field into the densities, by their huge coupling."""
        N, (starts, columns, values) = self._species, self.matrix.getValuesCSR()
        rows = np.arange(len(starts) - 1).repeat(np.diff(starts))
        within = np.arange(len(values)) - starts[rows]
        guiding = values[starts[rows - rows % N + guide] + within - within % N + guide]
        guiding *= rows % N == columns % N
        # Without its walls, since the species may have none, and then need the constants.
        guiding[columns == rows + self.matrix.getOwnershipRange()[0]] -= np.bincount(
            rows, guiding
        ) * (1 - 1e-8)
        for entries in (guiding, values):
            self.matrix.setValuesCSR(starts, columns, entries)
            self.matrix.assemble()
            if entries is not values:
                solver.setFromOptions()
                solver.setUp()

    def destroy(self) -> None:
        for matrix in (self._blocks, self.matrix, self.prolongation):
            matrix.destroy()

    def _indices(self, cells: np.ndarray) -> np.ndarray:
        return self._nodes[cells].reshape(len(cells), cells.shape[1] * self._nodes.shape[1])


def _embedding(
    broken: basix.finite_element.FiniteElement, continuous: basix.finite_element.FiniteElement
) -> np.ndarray:
    """The continuous basis in the orthonormal one."""
    points, weights = reference.quadrature(broken.cell_type, 2 * broken.degree)
    tables = [element.tabulate(0, points)[0, :, :, 0] for element in (broken, continuous)]
    return (tables[0].T * weights) @ tables[1]
