"""All of a scheme's fields in one system, assembled by DOLFINx. It checks the condensed one."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..base.parallel import total
from ..formulas.compiling.forms import compile_form
from ..physics.interfaces.blocks import with_all_pairs
from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.system import Residual, balance_rows
from ..physics.interfaces.term import Evaluation
from .algebra.coarse import CoarseLevel


class MixedSystem:
    """The first field holds the scheme's coordinates. The edge scheme's form also has the limited
    density, which follows from them."""

    coarse: CoarseLevel | None = None

    def __init__(self, operator: Operator, context: Context) -> None:
        """Any `context` will do: it shows how many fields and settings the scheme has."""
        self._operator, self._basis, scales = operator, operator.basis, context.scales
        basis, vectors = operator.basis, len(operator.units(scales, scales.density)) - 1
        mesh, N, d = basis.mesh, len(scales.density), basis.dimension
        elements = [basis.space(shape).ufl_element() for shape in [(N,), *[(N, d)] * vectors]]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        self._solution, self._index_map = fem.Function(space), space.dofmap.index_map
        self._tau = fem.Constant(mesh, np.ones(N))
        self._limited = fem.Function(basis.space((N,)))
        self._pull = [basis.cellwise(np.zeros(basis.owned)) for _ in range(N)]
        self._settings = fem.Constant(mesh, operator.settings(context))
        given = mesh, self._settings

        # Each field's local indices, in the shape of its coefficients.
        self._dofs = []
        ends = N * basis.size * (1 + d * np.arange(vectors))
        for field in np.split(space.dofmap.list, ends, axis=1):
            by_function = field.reshape(basis.local, basis.size, field.shape[1] // basis.size)
            self._dofs.append(by_function.mT)
        self._first = self._dofs[0][: basis.owned]

        form = operator.weak_form(
            *(ufl.split(self._solution), ufl.TestFunctions(space), self._wall_measures()),
            *(self._tau, self._limited, ufl.as_vector(self._pull)),
        )
        self._residual = compile_form(form, *given)
        self._jacobian = compile_form(ufl.derivative(form, self._solution), *given)
        self._limiter = None
        if operator.limiter and self._limited in form.coefficients():
            self._limiter = operator.limiter
            direction = ufl.TrialFunctions(space)[0]
            self._through_limiter = compile_form(
                ufl.derivative(form, self._limited, direction), *given
            )
        self.matrix = self._matrix_for(self._jacobian)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._scale(context, scales.density)

    def _matrix_for(self, form: fem.Form) -> PETSc.Mat:
        """DOLFINx would make it on the mesh's own communicator, which `free_dropped` misses."""
        pattern = fem.create_sparsity_pattern(form)
        pattern.finalize()
        return cpp.la.petsc.create_matrix(self._basis.comm, pattern)

    def _wall_measures(self) -> dict:
        basis, walls = self._basis, self._operator.discretization.walls
        basis.mesh.topology.create_connectivity(basis.dimension, basis.dimension - 1)
        kind, topology = fem.IntegralType.exterior_facet, basis.mesh.topology
        data = [
            (index, fem.compute_integration_domains(kind, topology, wall.facets))
            for index, wall in enumerate(walls)
        ]
        ds = basis.measure("ds").reconstruct(subdomain_data=data)
        return {ds(index): wall for index, wall in enumerate(walls)}

    def _scale(self, context: Context, sizes: np.ndarray) -> None:
        """Free unknowns and equations of units, or the pivoting would depend on them."""
        basis, units = self._basis, self._operator.units(context.scales, sizes)
        equations = units[1:]
        if len(units) == 4:  # the chain rule is Aᵀζ = Aᵀs''σ
            equations[1] = units[1] * units[3] / units[2]
        rows = [
            balance_rows(self._operator, sizes),
            *(1 / basis.volumes[:, None] / e for e in equations),
        ]
        self.rows, self.columns = np.zeros((2, self._index_map.size_local))
        for dofs, row, column in zip(self._dofs, rows, units, strict=True):
            repeats = dofs.shape[1] // len(column)
            self.rows[dofs[: basis.owned]] = np.repeat(row, repeats, axis=-1)[..., None]
            self.columns[dofs[: basis.owned]] = np.repeat(column, repeats)[:, None]

    def vector(self, X: np.ndarray, context: Context) -> np.ndarray:
        operator, x = self._operator, np.empty(self._index_map.size_local)
        fields = [X, *operator.diffusion.coefficients(operator.evaluate(X, context))]
        for dofs, values in zip(self._dofs, fields, strict=True):
            x[dofs[: len(X)].ravel()] = values.ravel()
        return x

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(x[self._first])

    def replaced(self, x: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The other fields are scaled as far as the coordinates are."""
        sizes = total(self._basis.comm, [np.abs(v).sum() for v in (X, self.coordinates(x))])
        x = x * (sizes[0] / sizes[1] if sizes[1] else 1)
        x[self._first] = X
        return x

    def padded(self, balance: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._index_map.size_local)
        whole[self._first] = balance
        return whole

    def residual(self, stage: Stage, x: np.ndarray) -> Residual:
        operator, basis, scales = self._operator, self._basis, stage.context.scales
        found = operator.evaluate(self.coordinates(x), stage.context)
        self._tau.value = scales.steps(stage.context.tau)
        self._settings.value = found.iterate.settings
        self._solution.x.array[: len(x)] = x
        self._solution.x.scatter_forward()
        if self._limiter:
            basis.assign(self._limited, self._limiter(found.iterate))
        for function, pull in zip(self._pull, found.iterate.stiffness.pull.T, strict=True):
            function.x.array[:] = basis.cellwise(pull).x.array

        vector = fem.assemble_vector(self._residual)
        vector.array[self._dofs[0]] += self._tau.value[:, None] * operator.remainder(found)
        vector.scatter_reverse(la.InsertMode.add)
        balance = self.coordinates(vector.array) - scales.stored[:, None] * stage.history
        operator.constrain(stage, balance)
        vector.array[self._first] = balance
        return Residual(found, balance, vector.array[: len(x)].copy())

    def assemble(self, found: Evaluation, sizes: np.ndarray) -> None:
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._jacobian)
        self.matrix.assemble()
        dofs = self._dofs[0]
        indices = self._index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        remainder = _Entries(indices, self._tau.value)
        self._operator.add_jacobian(found, remainder, whole=False)
        terms = [remainder.as_matrix(self.matrix)]
        if self._limiter:
            tangent, own = _Entries(indices, np.ones(len(sizes))), self._basis.cells[:, None]
            tangent.add(own, own, self._limiter.slopes(found.iterate))
            factors = [self._matrix_for(self._through_limiter), tangent.as_matrix(self.matrix)]
            petsc.assemble_matrix(factors[0], self._through_limiter)
            factors[0].assemble()
            terms.append(factors[0].matMult(factors[1]))
            for factor in factors:
                factor.destroy()
        for term in terms:
            self.matrix.axpy(1, term)
            term.destroy()

        self._scale(found.iterate.context, sizes)
        rows, columns = self.matrix.createVecs()
        rows.array[:], columns.array[:] = self.rows, self.columns
        self.matrix.diagonalScale(rows, columns)


class _Entries:
    """Blocks of the first field, whose global `indices` are (cell, species, basis function).

    Each species' rows are multiplied by its entry of `factors`.
    """

    def __init__(self, indices: np.ndarray, factors: np.ndarray) -> None:
        self._factors = factors.repeat(indices.shape[2])[:, None, None]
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
        values = values.reshape(places[0].shape) * self._factors
        entries = np.array([*(p.ravel() for p in places), values.ravel()])
        self._entries.append(entries[:, (rows >= 0).repeat(values.size // max(rows.size, 1))])

    def as_matrix(self, like: PETSc.Mat) -> PETSc.Mat:
        *indices, values = np.concatenate(self._entries, axis=1)
        matrix = PETSc.Mat().createAIJ(like.getSizes(), comm=like.comm)
        matrix.setPreallocationCOO(*(i.astype(PETSc.IntType) for i in indices))
        matrix.setValuesCOO(values.copy())
        return matrix
