"""The four fields (w, ζ, σ, q) in one system, assembled by DOLFINx. It checks the condensed one."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.sparse import bsr_array

from ..discrete.operators import block_rows
from ..forms.equations import four_equations
from ..jit.forms import compile_form
from .reduced import Evaluation, ReducedScheme
from .system import Stage, row_scales


class MixedSystem:
    def __init__(self, scheme: ReducedScheme) -> None:
        self._scheme = scheme
        discretization, basis, physics = scheme.discretization, scheme.basis, scheme.physics
        mesh, N, d = basis.mesh, physics.size, basis.dimension
        elements = [basis.space(shape).ufl_element() for shape in [(N,), (N, d), (N, d), (N, d)]]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        self._solution = fem.Function(space)
        self._tau = fem.Constant(mesh, 1.0)

        # Each field's local indices, in the shape of its coefficients.
        self._dofs = []
        for field in np.split(space.dofmap.list, N * basis.size * (1 + d * np.arange(3)), axis=1):
            by_function = field.reshape(basis.local, basis.size, field.shape[1] // basis.size)
            self._dofs.append(by_function.mT)
        self._w = self._dofs[0][: basis.owned]
        self._index_map = space.dofmap.index_map

        fields = ufl.split(self._solution)
        form = four_equations(
            fields,
            ufl.TestFunctions(space),
            physics.terms(fields[0]),
            discretization.operators.fluxes,
            self._wall_measures(),
            tau=self._tau,
            eta=fem.Constant(mesh, discretization.eta),
            strength=basis.cellwise(discretization.strength),
            pull=ufl.as_vector([basis.cellwise(pull) for pull in discretization.pull.T]),
        )
        self._residual = compile_form(form, mesh)
        self._jacobian = compile_form(ufl.derivative(form, self._solution), mesh)
        self.matrix = petsc.create_matrix(self._jacobian)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.x, self._rows = self.matrix.createVecs()
        self._columns = self.x.duplicate()
        self._set_scales()

    def _wall_measures(self) -> dict:
        basis, walls = self._scheme.basis, self._scheme.discretization.walls
        basis.mesh.topology.create_connectivity(basis.dimension, basis.dimension - 1)
        kind, topology = fem.IntegralType.exterior_facet, basis.mesh.topology
        data = [
            (index, fem.compute_integration_domains(kind, topology, wall.facets))
            for index, wall in enumerate(walls)
        ]
        ds = basis.measure("ds").reconstruct(subdomain_data=data)
        return {ds(index): wall for index, wall in enumerate(walls)}

    def _set_scales(self) -> None:
        """Free unknowns and equations of units, or the pivoting would depend on them."""
        scales, basis = self._scheme.discretization.scales, self._scheme.basis
        zeta, sigma = scales.w / scales.length, scales.density / scales.length
        q = scales.diffusivity * sigma
        fourth = row_scales(self._scheme)
        per_volume = 1 / basis.volumes[:, None]
        rows = [fourth, per_volume / zeta, per_volume * sigma / (zeta * q), per_volume / q]
        for dofs, row, column in zip(self._dofs, rows, [scales.w, zeta, sigma, q], strict=True):
            repeats = dofs.shape[1] // len(column)
            self._rows.array[dofs[: basis.owned]] = np.repeat(row, repeats, axis=-1)[..., None]
            self._columns.array[dofs[: basis.owned]] = np.repeat(column, repeats)[:, None]

    def start(self, W: np.ndarray) -> None:
        fields = [W, *self._scheme.fields(self._scheme.evaluate(W))]
        for dofs, values in zip(self._dofs, fields, strict=True):
            self.x.array[dofs[: len(W)].ravel()] = values.ravel()
        self.x.array[:] /= self._columns.array_r

    def coefficients(self, x: PETSc.Vec) -> np.ndarray:
        return x.array_r[self._w] * self._columns.array_r[self._w]

    def residual(self, stage: Stage, x: PETSc.Vec, F: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        scheme, owned = self._scheme, self._index_map.size_local
        self._tau.value = stage.tau
        self._solution.x.array[:owned] = x.array_r * self._columns.array_r
        self._solution.x.scatter_forward()
        self._last = scheme.evaluate(self.coefficients(x))

        vector = fem.assemble_vector(self._residual)
        W = self._solution.x.array[self._dofs[0]]
        vector.array[self._dofs[0]] += stage.tau * scheme.smoothing(self._last.W, W)[0]
        vector.scatter_reverse(la.InsertMode.add)
        vector.array[self._w] -= stage.history + stage.tau * scheme.load
        F.array[:] = vector.array[:owned] * self._rows.array_r
        return self._last.U, vector.array[self._w]

    def evaluation(self) -> Evaluation:
        return self._last

    def jacobian(self, stage: Stage, inertia: float = 0.0) -> None:
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._jacobian)
        self.matrix.assemble()
        for epsilon, C in self._scheme.regularization:
            factors = self.x.duplicate()
            factors.set(0)
            factors.array[self._w] = stage.tau * (1 + inertia) * epsilon[:, None]
            term = self._expand(C)
            term.diagonalScale(factors)
            self.matrix.axpy(1, term)
            term.destroy()
        self.matrix.diagonalScale(self._rows, self._columns)

    def _expand(self, scalar: bsr_array) -> PETSc.Mat:
        """A scalar operator on each species' w, as a matrix of the mixed space."""
        dofs = self._dofs[0]
        indices = self._index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        rows, columns = np.broadcast_arrays(
            indices[block_rows(scalar), :, :, None], indices[scalar.indices, :, None]
        )
        matrix = PETSc.Mat().createAIJ(self.matrix.getSizes(), comm=self.matrix.comm)
        matrix.setPreallocationCOO(*(i.astype(PETSc.IntType).ravel() for i in (rows, columns)))
        values = np.broadcast_to(scalar.data[: len(rows), None], rows.shape)
        matrix.setValuesCOO(values.flatten())
        return matrix
