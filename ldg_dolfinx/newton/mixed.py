"""The mixed system: all of a scheme's fields at once, assembled by DOLFINx.

It serves as a check on the condensed system. In this file a *field* is one of the scheme's unknown
functions, such as w or q, and not a physical field.
"""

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

_FIELDS_OF_THE_PAPER = 4
"""The paper's scheme has w, ζ, σ and q. The edge scheme has no ζ, and no chain rule."""


class MixedSystem:
    """The `System` whose unknowns are the scheme's coordinates, its gradients and its flux.

    The coordinates are the first field. The others have a vector for each species. The terms that
    are not in the scheme's UFL form are added by the operator. The edge scheme's form also has the
    *limited* density, which reactions see. It is no unknown, but follows from the coordinates.
    """

    coarse: CoarseLevel | None = None

    def __init__(self, operator: Operator, context: Context) -> None:
        """Compile the forms. Any `context` will do: it shows the number of fields and settings."""
        self._operator = operator
        self._basis = basis = operator.basis
        scales, mesh = context.scales, basis.mesh
        N = len(scales.density)
        vector_fields = len(operator.units(scales, scales.density)) - 1
        shapes = [(N,)] + [(N, basis.dimension) for _ in range(vector_fields)]
        elements = [basis.space(shape).ufl_element() for shape in shapes]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        self._index_map = space.dofmap.index_map
        self._dofs = self._dofs_by_field(space, N, vector_fields)
        self._coordinate_dofs = self._dofs[0][: basis.owned]

        # The inputs of the form, which `residual` fills. `Operator.weak_form` describes them.
        self._solution = fem.Function(space)
        self._tau = fem.Constant(mesh, np.ones(N))
        self._limited = fem.Function(basis.space((N,)))
        self._pull = [basis.cellwise(np.zeros(basis.owned)) for _ in range(N)]
        self._settings = fem.Constant(mesh, operator.settings(context))

        form = operator.weak_form(
            ufl.split(self._solution),
            ufl.TestFunctions(space),
            self._wall_measures(),
            self._tau,
            self._limited,
            ufl.as_vector(self._pull),
        )
        self._residual = self._compiled(form)
        self._jacobian = self._compiled(ufl.derivative(form, self._solution))
        self._limiter = None
        if operator.limiter and self._limited in form.coefficients():
            self._limiter = operator.limiter
            direction = ufl.TrialFunctions(space)[0]
            by_limited = ufl.derivative(form, self._limited, direction)
            self._derivative_by_limited = self._compiled(by_limited)
        self.matrix = self._matrix_for(self._jacobian)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._set_scaling(context, scales.density)

    def vector(self, X: np.ndarray, context: Context) -> np.ndarray:
        """The unknowns for the coordinates X, with the gradients and the flux that follow."""
        operator = self._operator
        fields = [X, *operator.diffusion.coefficients(operator.evaluate(X, context))]
        x = np.empty(self._index_map.size_local)
        for dofs, values in zip(self._dofs, fields, strict=True):
            x[dofs[: len(X)].ravel()] = values.ravel()
        return x

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(x[self._coordinate_dofs])

    def replaced(self, x: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The update x with its coordinates cut to X, and its other fields cut in proportion."""
        local_sizes = [np.abs(X).sum(), np.abs(self.coordinates(x)).sum()]
        new_size, old_size = total(self._basis.comm, local_sizes)
        x = x * (new_size / old_size if old_size else 1)
        x[self._coordinate_dofs] = X
        return x

    def padded(self, balance: np.ndarray) -> np.ndarray:
        residual = np.zeros(self._index_map.size_local)
        residual[self._coordinate_dofs] = balance
        return residual

    def residual(self, stage: Stage, x: np.ndarray) -> Residual:
        """Assemble the form at x. Add the terms that it lacks and the history to the balance."""
        operator = self._operator
        evaluation = operator.evaluate(self.coordinates(x), stage.context)
        x = x.copy()
        x[self._coordinate_dofs] = evaluation.iterate.X  # It has any derived fields' due values.
        self._fill_inputs(stage.context, x, evaluation)

        vector = fem.assemble_vector(self._residual)
        vector.array[self._dofs[0]] += self._tau.value[:, None] * operator.remainder(evaluation)
        vector.scatter_reverse(la.InsertMode.add)
        history = stage.context.scales.stored[:, None] * stage.history
        balance = self.coordinates(vector.array) - history
        operator.constrain(stage, balance)
        vector.array[self._coordinate_dofs] = balance
        return Residual(evaluation, balance, vector.array[: len(x)].copy())

    def assemble(self, evaluation: Evaluation, sizes: np.ndarray) -> None:
        """Fill the matrix at the last residual's iterate, scaled for densities of these sizes."""
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._jacobian)
        self.matrix.assemble()

        dofs = self._dofs[0]
        indices = self._index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        remainder = _EntryList(indices, self._tau.value)
        self._operator.add_jacobian(evaluation, remainder, whole=False)
        terms = [remainder.as_matrix(self.matrix)]
        if self._limiter:
            terms.append(self._through_limiter(self._limiter.slopes(evaluation.iterate), indices))
        for term in terms:
            self.matrix.axpy(1, term)
            term.destroy()

        self._set_scaling(evaluation.iterate.context, sizes)
        rows, columns = self.matrix.createVecs()
        rows.array[:] = self.rows
        columns.array[:] = self.columns
        self.matrix.diagonalScale(rows, columns)

    def _dofs_by_field(
        self, space: fem.FunctionSpace, N: int, vector_fields: int
    ) -> list[np.ndarray]:
        """Each field's local indices, as (cell with ghosts, component, basis function)."""
        basis = self._basis
        # A cell lists its indices field by field, and within a field as (function, component).
        ends = N * basis.size * (1 + basis.dimension * np.arange(vector_fields))
        return [
            dofs.reshape(basis.local, basis.size, dofs.shape[1] // basis.size).mT
            for dofs in np.split(space.dofmap.list, ends, axis=1)
        ]

    def _wall_measures(self) -> dict:
        """The walls, each under the UFL measure of its facets."""
        basis, walls = self._basis, self._operator.discretization.walls
        topology = basis.mesh.topology
        topology.create_connectivity(basis.dimension, basis.dimension - 1)
        kind = fem.IntegralType.exterior_facet
        subdomains = [
            (index, fem.compute_integration_domains(kind, topology, wall.facets))
            for index, wall in enumerate(walls)
        ]
        ds = basis.measure("ds").reconstruct(subdomain_data=subdomains)
        return {ds(index): wall for index, wall in enumerate(walls)}

    def _compiled(self, form: ufl.Form) -> fem.Form:
        return compile_form(form, self._basis.mesh, self._settings)

    def _matrix_for(self, form: fem.Form) -> PETSc.Mat:
        """Allocate the matrix of a form, on the communicator of the basis.

        DOLFINx would make it on the mesh's own communicator, which `free_dropped` misses.
        """
        pattern = fem.create_sparsity_pattern(form)
        pattern.finalize()
        return cpp.la.petsc.create_matrix(self._basis.comm, pattern)

    def _fill_inputs(self, context: Context, x: np.ndarray, evaluation: Evaluation) -> None:
        """Give the form's constants and functions their values for the unknowns x."""
        basis, iterate = self._basis, evaluation.iterate
        self._tau.value = context.scales.steps(context.tau)
        self._settings.value = iterate.settings
        self._solution.x.array[: len(x)] = x
        self._solution.x.scatter_forward()
        if self._limiter:
            basis.assign(self._limited, self._limiter(iterate))
        for function, pull in zip(self._pull, iterate.stiffness.pull.T, strict=True):
            function.x.array[:] = basis.cellwise(pull).x.array

    def _through_limiter(self, slopes: np.ndarray, indices: np.ndarray) -> PETSc.Mat:
        """The part of the Jacobian that passes through the limited density, by the chain rule.

        `slopes` has a block for each owned cell: that density's derivative with respect to the
        cell's coordinates. The `indices` are as in `_EntryList`.
        """
        cells = self._basis.cells[:, None]
        tangent = _EntryList(indices, np.ones(indices.shape[1]))
        tangent.add(cells, cells, slopes)
        outer = self._matrix_for(self._derivative_by_limited)
        inner = tangent.as_matrix(self.matrix)
        petsc.assemble_matrix(outer, self._derivative_by_limited)
        outer.assemble()
        product = outer.matMult(inner)
        outer.destroy()
        inner.destroy()
        return product

    def _set_scaling(self, context: Context, sizes: np.ndarray) -> None:
        """Set `rows` and `columns`, which free the system of units, lest pivots depend on them."""
        basis = self._basis
        field_units = self._operator.units(context.scales, sizes)
        # The equation that defines a field has that field's units, but for the chain rule.
        equation_units = field_units[1:]
        if len(field_units) == _FIELDS_OF_THE_PAPER:
            _, zeta, sigma, q = field_units
            equation_units[1] = zeta * q / sigma  # These are the units of Aᵀζ = Aᵀs''σ.
        rows = [balance_rows(self._operator, sizes)]
        rows += [1 / basis.volumes[:, None] / units for units in equation_units]

        self.rows, self.columns = np.zeros((2, self._index_map.size_local))
        for dofs, row, column in zip(self._dofs, rows, field_units, strict=True):
            owned = dofs[: basis.owned]
            per_species = dofs.shape[1] // len(column)
            self.rows[owned] = np.repeat(row, per_species, axis=-1)[..., None]
            self.columns[owned] = np.repeat(column, per_species)[:, None]


class _EntryList:
    """It collects `Blocks` of the coordinates as a list of entries, and makes a matrix of them."""

    def __init__(self, indices: np.ndarray, factors: np.ndarray) -> None:
        """Begin an empty list. Each species' rows will be multiplied by its entry of `factors`.

        `indices` are the coordinates' global ones, as (cell with ghosts, species, basis function).
        """
        cells, species, size = indices.shape
        self._factors = factors.repeat(size)[:, None, None]
        self._indices = indices.reshape(cells, species * size)
        self._species = species
        # Each array is (3, entry): the rows, the columns and the values, all stored as floats.
        self._entries = [np.zeros((3, 0))]

    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        """Add blocks, as `Blocks.add` describes."""
        if pairs is not None:
            values = with_all_pairs(values, pairs, self._species, rows.shape[1], columns.shape[1])
        row_indices, column_indices = np.broadcast_arrays(
            self._indices[rows][..., None, None], self._indices[columns][:, None, None]
        )
        values = values.reshape(row_indices.shape) * self._factors
        entries = np.array([row_indices.ravel(), column_indices.ravel(), values.ravel()])
        is_present = (rows >= 0).repeat(values.size // max(rows.size, 1))
        self._entries.append(entries[:, is_present])

    def as_matrix(self, like: PETSc.Mat) -> PETSc.Mat:
        """The sum of the entries, in a new matrix of the size of `like`."""
        rows, columns, values = np.concatenate(self._entries, axis=1)
        matrix = PETSc.Mat().createAIJ(like.getSizes(), comm=like.comm)
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(values.copy())
        return matrix
