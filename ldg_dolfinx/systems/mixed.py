"""All of a scheme's fields in one system, assembled by DOLFINx. It checks the condensed one."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..jit.forms import compile_form
from ..parallel import total
from .condensed import balance_rows
from .scheme import Scaling, Scheme, with_all_pairs
from .system import Stage


class MixedSystem:
    """The first field holds the scheme's coordinates. If those are not w, w follows from them."""

    def __init__(self, scheme: Scheme[Any]) -> None:
        self._scheme, self._basis = scheme, scheme.basis
        basis, sizes = scheme.basis, scheme.scales.density
        mesh, N, d, vectors = basis.mesh, len(sizes), basis.dimension, len(scheme.units(sizes)) - 1
        elements = [basis.space(shape).ufl_element() for shape in [(N,), *[(N, d)] * vectors]]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        self._solution, self._index_map = fem.Function(space), space.dofmap.index_map
        self._tau = fem.Constant(mesh, np.ones(N))
        self._w = fem.Function(basis.space((N,)))
        self._pull = [basis.cellwise(pull) for pull in scheme.pull.T]

        # Each field's local indices, in the shape of its coefficients.
        self._dofs = []
        ends = N * basis.size * (1 + d * np.arange(vectors))
        for field in np.split(space.dofmap.list, ends, axis=1):
            by_function = field.reshape(basis.local, basis.size, field.shape[1] // basis.size)
            self._dofs.append(by_function.mT)
        self._first = self._dofs[0][: basis.owned]

        form = scheme.weak_form(
            *(ufl.split(self._solution), ufl.TestFunctions(space), self._wall_measures()),
            *(self._tau, self._w, ufl.as_vector(self._pull)),
        )
        self._residual = compile_form(form, mesh)
        self._jacobian = compile_form(ufl.derivative(form, self._solution), mesh)
        self._through_w = None
        if self._w in form.coefficients():
            direction = ufl.TrialFunctions(space)[0]
            self._through_w = compile_form(ufl.derivative(form, self._w, direction), mesh)
        self.matrix = petsc.create_matrix(self._jacobian)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.x = self.matrix.createVecRight()
        self._scale(sizes)

    def _wall_measures(self) -> dict:
        basis, walls = self._basis, self._scheme.walls
        basis.mesh.topology.create_connectivity(basis.dimension, basis.dimension - 1)
        kind, topology = fem.IntegralType.exterior_facet, basis.mesh.topology
        data = [
            (index, fem.compute_integration_domains(kind, topology, wall.facets))
            for index, wall in enumerate(walls)
        ]
        ds = basis.measure("ds").reconstruct(subdomain_data=data)
        return {ds(index): wall for index, wall in enumerate(walls)}

    def _scale(self, sizes: np.ndarray) -> None:
        """Free unknowns and equations of units, or the pivoting would depend on them."""
        basis, units = self._basis, self._scheme.units(sizes)
        equations = units[1:]
        if len(units) == 4:  # the chain rule is Aᵀζ = Aᵀs''σ
            equations[1] = units[1] * units[3] / units[2]
        rows = [
            balance_rows(self._scheme, sizes),
            *(1 / basis.volumes[:, None] / e for e in equations),
        ]
        self.rows, self.columns = np.zeros((2, self._index_map.size_local))
        for dofs, row, column in zip(self._dofs, rows, units, strict=True):
            repeats = dofs.shape[1] // len(column)
            self.rows[dofs[: basis.owned]] = np.repeat(row, repeats, axis=-1)[..., None]
            self.columns[dofs[: basis.owned]] = np.repeat(column, repeats)[:, None]

    def start(self, X: np.ndarray) -> None:
        fields = [X, *self._scheme.fields(self._scheme.evaluate(X))]
        for dofs, values in zip(self._dofs, fields, strict=True):
            self.x.array[dofs[: len(X)].ravel()] = values.ravel()
        for function, pull in zip(self._pull, self._scheme.pull.T, strict=True):
            function.x.array[:] = self._basis.cellwise(pull).x.array

    def replace(self, x: PETSc.Vec, X: np.ndarray) -> None:
        """The other fields are scaled as far as the coordinates are."""
        sizes = total(self._basis.comm, [np.abs(v).sum() for v in (X, self.coefficients(x))])
        x.array[:] *= sizes[0] / sizes[1]
        x.array[self._first] = X

    def coefficients(self, x: PETSc.Vec) -> np.ndarray:
        return x.array_r[self._first]

    def residual(self, stage: Stage, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        owned = self._index_map.size_local
        scales = self._scheme.scales
        self._tau.value = scales.steps(stage.tau)
        steps = self._tau.value[:, None]
        self._solution.x.array[:owned] = x.array_r
        self._solution.x.scatter_forward()
        self.evaluation = last = self._scheme.evaluate(self.coefficients(x))
        self._basis.assign(self._w, last.W)

        vector = fem.assemble_vector(self._residual)
        vector.array[self._dofs[0]] += steps * last.remainder
        vector.scatter_reverse(la.InsertMode.add)
        load = self._scheme.load.copy()
        self._scheme.boundary.add_corrections(self.coefficients(x), load)
        balance = vector.array[self._first] - scales.stored[:, None] * stage.history - steps * load
        self._scheme.constraints.adjust(stage, balance, scales)
        vector.array[self._first] = balance
        return vector.array[:owned], balance

    def padded(self, balance: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._index_map.size_local)
        whole[self._first] = balance
        return whole

    def jacobian(self, stage: Stage, sizes: np.ndarray) -> None:
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._jacobian)
        self.matrix.assemble()
        dofs, ones = self._dofs[0], np.ones(len(sizes))
        indices = self._index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        remainder, scaling = _Entries(indices), Scaling(float(stage.tau), self._tau.value, ones)
        dW = self._scheme.add_remainder(self.evaluation, scaling, remainder)
        X = self._solution.x.array[self._first]
        self._scheme.boundary.add_corrections_jacobian(X, scaling, remainder)
        terms = [remainder.as_matrix(self.matrix)]
        if self._through_w and dW is not None:
            tangent, own = _Entries(indices), self._basis.cells[:, None]
            tangent.add(own, own, dW)
            factors = [petsc.assemble_matrix(self._through_w), tangent.as_matrix(self.matrix)]
            factors[0].assemble()
            terms.append(factors[0].matMult(factors[1]))
            for factor in factors:
                factor.destroy()
        for term in terms:
            self.matrix.axpy(1, term)
            term.destroy()

        self._scale(sizes)
        rows, columns = self.matrix.createVecs()
        rows.array[:], columns.array[:] = self.rows, self.columns
        self.matrix.diagonalScale(rows, columns)


class _Entries:
    """Blocks of the first field, whose global `indices` are (cell, species, basis function)."""

    def __init__(self, indices: np.ndarray) -> None:
        self._indices = indices.reshape(len(indices), indices.shape[1] * indices.shape[2])
        self._species = indices.shape[1]
        self._entries = [np.zeros((3, 0))]

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        if pairs is not None:
            values = with_all_pairs(values, pairs, self._species, rows.shape[1], columns.shape[1])
        places = np.broadcast_arrays(
            self._indices[rows][..., None, None], self._indices[columns][:, None, None]
        )
        entries = np.array([*(p.ravel() for p in places), values.ravel()])
        self._entries.append(entries[:, (rows >= 0).repeat(values.size // max(rows.size, 1))])

    def as_matrix(self, like: PETSc.Mat) -> PETSc.Mat:
        *indices, values = np.concatenate(self._entries, axis=1)
        matrix = PETSc.Mat().createAIJ(like.getSizes(), comm=like.comm)
        matrix.setPreallocationCOO(*(i.astype(PETSc.IntType) for i in indices))
        matrix.setValuesCOO(values.copy())
        return matrix
