"""The continuous functions, as the coarse level of a multigrid preconditioner."""

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from .sparsity import Inserter, allocate

_SMALLEST_WEIGHT = 1e-14
"""Smaller entries of the prolongation are round-off, and are left out."""
_DIAGONAL_LIFT = 1e-14
"""The share by which the diagonal of the coarse matrix is raised."""
_ROW_SUM_KEPT = 1e-8
"""The share of each row's sum that stays in the guiding matrix, whose walls are taken out."""


class CoarseLevel:
    """The matrix Pᵀ J P on the continuous functions, summed from the same patch matrices as J.

    J is the condensed Jacobian. The coarse functions are Lagrange elements of the given `degree`,
    whose unknowns are ordered as (node, species). It is made and filled as a `BlockMatrix` is.

    prolongation: P, which gives the coefficients of a continuous function in each cell's basis.
    matrix: Pᵀ J P, stored entry by entry for PETSc's solvers.
    """

    def __init__(
        self,
        basis: Basis,
        species: int,
        degree: int,
        couplings: list[tuple[np.ndarray, np.ndarray]],
    ) -> None:
        space = fem.functionspace(basis.mesh, ("Lagrange", degree))
        index_map, local_nodes = space.dofmap.index_map, space.dofmap.list
        nodes = index_map.local_to_global(local_nodes.ravel()).reshape(local_nodes.shape)
        # The global nodes as (cell, node). A last row of −1 belongs to the index −1, for no cell.
        self._nodes = np.pad(nodes, ((0, 1), (0, 0)), constant_values=-1).astype(PETSc.IntType)
        self._embedding = _embedding(basis.element, space.ufl_element().basix_element)
        self._species = species
        indices = [(self._nodes_of(rows), self._nodes_of(columns)) for rows, columns in couplings]
        self._blocks = allocate(basis.comm, index_map.size_local, species, indices)
        self._insert = Inserter(self._blocks, species)
        self.matrix = self._blocks.convert("aij", PETSc.Mat())
        self.prolongation = self._prolongation(basis, index_map.size_local)
        self._upwinded = False
        # The coarse solver and its guiding field, as long as its levels are still to be made.
        self._awaiting_levels: tuple[PETSc.KSP, int] | None = None

    def attach(
        self, preconditioner: PETSc.PC, guiding_field: int | None, *, upwinded: bool
    ) -> None:
        """Make the `preconditioner` a multigrid of two levels, with this as the coarse one.

        With a `guiding_field`, the levels below it are made once, from that component's block, for
        all species alike. With a flow those levels need an `upwinded` matrix.
        """
        self._upwinded = upwinded
        preconditioner.setType("mg")
        preconditioner.setMGLevels(2)
        preconditioner.setMGInterpolation(1, self.prolongation)
        preconditioner.getMGCoarseSolve().setOperators(self.matrix)
        if guiding_field is not None:
            self._awaiting_levels = preconditioner.getMGCoarseSolve(), guiding_field

    def clear(self) -> None:
        self._blocks.zeroEntries()

    def scale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """From now on, multiply what is added by these factors, by species."""
        self._insert.scale(rows, columns)

    def add(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, pairs: np.ndarray | None
    ) -> None:
        """Add Pᵀ B P for the blocks B, which are as `Blocks.add` describes."""
        patches, height = rows.shape
        width = columns.shape[1]
        size, nodes = self._embedding.shape
        N = self._species if pairs is None else 1
        BP = (values.reshape(-1, size) @ self._embedding).reshape(-1, size, width * N * nodes)
        PtBP = (self._embedding.T @ BP).reshape(patches, -1, height, N, nodes, width, N, nodes)
        # Here the blocks belong to nodes, so those must come before the species.
        by_node = PtBP.transpose(0, 1, 2, 4, 3, 5, 7, 6)
        self._insert(self._nodes_of(rows), self._nodes_of(columns), by_node, pairs)

    def finish(self) -> None:
        """Make `matrix` of all that was added."""
        self._blocks.assemble()
        self._blocks.convert("aij", self.matrix)
        self.matrix.setDiagonal(self.matrix.getDiagonal() * (1 + _DIAGONAL_LIFT))
        if self._upwinded:
            self._upwind()
        if self._awaiting_levels:
            solver, guiding_field = self._awaiting_levels
            self._make_levels(solver, guiding_field)
            self._awaiting_levels = None

    def destroy(self) -> None:
        for matrix in (self._blocks, self.matrix, self.prolongation):
            matrix.destroy()

    def _prolongation(self, basis: Basis, owned_nodes: int) -> PETSc.Mat:
        """Make P. Its rows are (cell, species, basis function), and its columns (node, species)."""
        N = self._species
        shape = (basis.owned, N, *self._embedding.shape)
        species = np.arange(N, dtype=PETSc.IntType)[:, None, None]
        columns = np.broadcast_to(self._nodes[: basis.owned, None, None] * N + species, shape)
        values = np.broadcast_to(self._embedding, shape)
        is_kept = np.abs(values) > _SMALLEST_WEIGHT
        starts = np.append(0, is_kept.sum(axis=-1).cumsum()).astype(PETSc.IntType)
        sizes = [(len(starts) - 1, None), (owned_nodes * N, None)]
        return PETSc.Mat().createAIJ(
            sizes, csr=(starts, columns[is_kept], values[is_kept]), comm=basis.comm
        )

    def _upwind(self) -> None:
        """Give each pair of nodes the diffusion that it lacks to outweigh the flow between them.

        Continuous functions have no jumps to damp a flow, so ILU and GAMG fail on a fast one. The
        flow is the antisymmetric part of the matrix, and the diffusion is the symmetric part.
        """
        N = self._species
        starts, columns, values = self.matrix.getValuesCSR()
        transposed = self.matrix.transpose(PETSc.Mat())
        # The pattern is symmetric, so this has the entry (j, i) wherever `values` has (i, j).
        mirrored = transposed.getValuesCSR()[2]
        transposed.destroy()
        local_rows = _row_of_each_entry(starts)
        rows = local_rows + self.matrix.getOwnershipRange()[0]

        # This is twice the flow's magnitude, less twice the diffusion, whose entries are negative.
        lacking = np.abs(values - mirrored) + np.minimum(values + mirrored, 0)
        joins_nodes_of_a_species = (rows % N == columns % N) & (rows != columns)
        added = lacking.clip(0) / 2 * joins_nodes_of_a_species
        values -= added
        values[rows == columns] += np.bincount(local_rows, added, len(starts) - 1)
        self.matrix.setValuesCSR(starts, columns, values)
        self.matrix.assemble()

    def _make_levels(self, solver: PETSc.KSP, guiding_field: int) -> None:
        """Let the `solver` make its levels for a matrix in which all species are like the field.

        With the true matrix, smoothed aggregation would mix a field into the densities, by their
        huge coupling.
        """
        N = self._species
        starts, columns, values = self.matrix.getValuesCSR()
        rows = _row_of_each_entry(starts)
        # Each entry takes the value that the field has between the same two nodes.
        offsets = np.arange(len(values)) - starts[rows]
        fields_rows = rows - rows % N + guiding_field
        fields_offsets = offsets - offsets % N + guiding_field
        guiding = values[starts[fields_rows] + fields_offsets]
        guiding *= rows % N == columns % N
        # Take out the field's Dirichlet walls, by making each row sum to nearly 0. The species may
        # have no such walls, and their levels must then be able to represent a constant.
        is_diagonal = columns == rows + self.matrix.getOwnershipRange()[0]
        guiding[is_diagonal] -= np.bincount(rows, guiding) * (1 - _ROW_SUM_KEPT)

        self.matrix.setValuesCSR(starts, columns, guiding)
        self.matrix.assemble()
        solver.setFromOptions()
        solver.setUp()
        self.matrix.setValuesCSR(starts, columns, values)
        self.matrix.assemble()

    def _nodes_of(self, cells: np.ndarray) -> np.ndarray:
        """The global nodes of cells (patch, member), as (patch, member and node)."""
        return self._nodes[cells].reshape(len(cells), cells.shape[1] * self._nodes.shape[1])


def _row_of_each_entry(starts: np.ndarray) -> np.ndarray:
    """The local row of each entry of a matrix whose compressed rows have these starts."""
    return np.arange(len(starts) - 1).repeat(np.diff(starts))


def _embedding(
    broken: basix.finite_element.FiniteElement, continuous: basix.finite_element.FiniteElement
) -> np.ndarray:
    """The continuous basis in a cell's orthonormal one, as (basis function, node)."""
    points, weights = reference.quadrature(broken.cell_type, 2 * broken.degree)
    broken_values = broken.tabulate(0, points)[0, :, :, 0]
    continuous_values = continuous.tabulate(0, points)[0, :, :, 0]
    return (broken_values.T * weights) @ continuous_values
