"""The constant matrices of the method, assembled by DOLFINx from scalar UFL forms.

Each is a block matrix over this rank's cells, ghosts included, with one block per pair of cells.
The letters are the paper's: M is the mass matrix, and B, S and C are those of b_h, s_h and c_h.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import bsr_array, csr_array

from ...base.parallel import any_rank, collective
from ...formulas.compiling.forms import compile_without_mesh
from ...formulas.compiling.native import load
from ...mesh.spaces.basis import Basis, element
from ...mesh.spaces.faces import Faces
from ...mesh.spaces.patches import block_rows
from ..equations import regularization
from ..equations.fluxes import NumericalFluxes

type Sides = tuple[np.ndarray, np.ndarray]
"""The faces on which the flux has two sides and those where it has one, as DOLFINx lists them."""


class _Forms:
    """The scalar forms, on a stand-in for all meshes of one kind.

    w, v: the trial and the test function.
    weight: a coefficient with one value in each cell.
    direction, entry: constants that pick one component of a gradient, and one entry of a Hessian.
    compiled: by method, those forms that have been needed so far.
    """

    def __init__(self, basis: Basis, anisotropic: bool) -> None:
        domain = ufl.Mesh(basis.mesh.ufl_domain().ufl_coordinate_element())
        d, axes = basis.dimension, basis.space_dimension

        def space(degree: int, shape: tuple[int, ...] = ()) -> ufl.FunctionSpace:
            return ufl.FunctionSpace(domain, element(basis.cell, degree, shape))

        self.w = ufl.TrialFunction(space(basis.degree))
        self.v = ufl.TestFunction(space(basis.degree))
        self.weight = ufl.Coefficient(space(0))
        self.direction = ufl.Constant(domain, (d,))
        self.entry = ufl.Constant(domain, (axes, axes))
        self.fluxes = NumericalFluxes(
            n=ufl.FacetNormal(domain),
            h=ufl.Coefficient(space(0)),
            alpha=ufl.Constant(domain),
            root=ufl.Coefficient(space(basis.degree, (axes, d))) if anisotropic else None,
            dx=basis.measure("dx", domain),
            dS=basis.measure("dS", domain),
        )
        self.compiled: dict[Callable, Any] = {}

    def gradient(self) -> ufl.Form:
        """Return b_h in one direction. Its two sets of facets are those of a `Sides`."""
        fluxes = replace(self.fluxes, dS=self.fluxes.dS(0), one_sided=self.fluxes.dS(1))
        return fluxes.b_h(ufl.as_vector([self.w]), ufl.as_tensor([self.v * self.direction]))

    def penalty(self) -> ufl.Form:
        return self.fluxes.s_h(ufl.as_vector([self.w]), ufl.as_vector([self.v]), self.weight)

    def hessian(self) -> ufl.Form:
        return regularization.hessian(self.w, self.v * self.entry, self.fluxes)

    def jumps(self) -> ufl.Form:
        return regularization.second_order(self.w, self.v, self.fluxes, self.weight, broken=False)

    def jumps_and_hessians(self) -> ufl.Form:
        return regularization.second_order(self.w, self.v, self.fluxes, self.weight, broken=True)


_forms_by_kind: dict[tuple, _Forms] = {}


class FormMatrices:
    """Assembles the method's matrices on one mesh. All ranks call each method together.

    alpha: the weight of the numerical fluxes.
    root: as in a `Discretization`.
    """

    def __init__(self, faces: Faces, alpha: float, root: fem.Function | None) -> None:
        basis = faces.basis
        self._faces = faces
        self._basis = basis
        self._root = root
        self._space = basis.space()
        self._h = basis.cellwise(basis.diameters)
        self._alpha = fem.Constant(basis.mesh, float(alpha))
        geometry = basis.mesh.ufl_domain().ufl_coordinate_element()
        kind = geometry, basis.degree, basis.quadrature_degree, root is not None
        if kind not in _forms_by_kind:
            _forms_by_kind[kind] = _Forms(basis, anisotropic=root is not None)
        self._forms = _forms_by_kind[kind]

    def sides(self, closed: np.ndarray, faster: np.ndarray) -> list[Sides]:
        """Sort the faces by their kind of flux: for each species, or once if all are ordinary.

        closed: as (face, species), where no flux crosses.
        faster: as (face, species), 1 or −1 if the first or the second side diffuses far faster,
            and else 0. There q̂ is the slower side's.
        """
        has_special_faces = any_rank(self._basis.comm, closed.any() or faster.any())
        by_species = []
        for i in range(closed.shape[1] if has_special_faces else 1):
            faster_first = self._faces.ordered(faster[:, i] < 0)
            is_open, is_one_sided = ~closed[:, i], faster[:, i] != 0
            two_sided = faster_first[is_open & ~is_one_sided].ravel()
            one_sided = faster_first[is_open & is_one_sided].ravel()
            by_species.append((two_sided, one_sided))
        return by_species

    def fluxes(self, sides: list[Sides]) -> NumericalFluxes:
        """Return the numerical fluxes on these `sides`, for forms on the mesh itself."""
        basis = self._basis
        # Species i has the subdomain 2i for its two-sided faces, and 2i + 1 for the others.
        subdomains = list(enumerate(faces for pair in sides for faces in pair))
        dS = basis.measure("dS").reconstruct(subdomain_data=subdomains)
        common = NumericalFluxes(
            n=ufl.FacetNormal(basis.mesh),
            h=self._h,
            alpha=self._alpha,
            root=self._root,
            dx=basis.measure("dx"),
            dS=dS,
        )
        by_species = [
            replace(common, dS=dS(2 * i), one_sided=dS(2 * i + 1)) for i in range(len(sides))
        ]
        return by_species[0] if len(sides) == 1 else replace(common, by_species=by_species)

    def gradients(self, sides: list[Sides]) -> list[bsr_array]:
        """Return G_k = M⁻¹B_k, which gives ζ_k from W, for each of the `sides` and directions k.

        The rows of the owned cells are complete.
        """
        direction = self._forms.direction
        return [G for pair in sides for G in self._lifted(_Forms.gradient, direction, pair)]

    def penalty(self, strength: np.ndarray) -> bsr_array:
        """Return this rank's share of S, for a penalty with this `strength` in each cell."""
        return self._share(_Forms.penalty, strength)

    def mass(self, weights: np.ndarray | float = 1.0) -> bsr_array:
        """Return M on the owned cells, with a weight for each."""
        basis = self._basis
        return self._block_diagonal(basis.mass(basis.weights * np.reshape(weights, (-1, 1))))

    def first_order(self, weights: np.ndarray) -> bsr_array:
        """Return this rank's share of S + Σ_k G_kᵀ M G_k, with a weight for each cell.

        These are the terms of C with first derivatives.
        """
        mass = self.mass(weights)
        matrix = self.penalty(weights)
        all_faces = self._faces.sides.ravel()
        no_faces = all_faces[:0]
        for G in self.gradients([(all_faces, no_faces)]):
            matrix = matrix + G.T @ (mass @ G)
        return matrix

    def second_order(self, lengths: np.ndarray, *, lifted: bool) -> bsr_array:
        """Return this rank's share of C's terms with second derivatives, times each cell's length².

        If it is `lifted`, it has the LDG Hessians, which widen the stencil. Else it has the
        Hessians within the cells.
        """
        if not lifted:
            return self._share(_Forms.jumps_and_hessians, lengths)
        matrix = self._share(_Forms.jumps, lengths)
        mass = self.mass(lengths**2)
        for H in self._lifted(_Forms.hessian, self._forms.entry):
            matrix = matrix + H.T @ (mass @ H)
        return matrix

    def _on_mesh(self, form: Callable, values: dict, sides: Sides | None = None) -> fem.Form:
        """Bind a method of `_Forms` to the mesh, with `values` for its own symbols.

        The form is compiled when it is first needed.
        """
        forms = self._forms
        with collective(self._basis.comm):
            if form not in forms.compiled:
                forms.compiled[form] = compile_without_mesh(form(forms))
        values = values | {forms.fluxes.h: self._h, forms.fluxes.alpha: self._alpha}
        if self._root is not None:
            values[forms.fluxes.root] = self._root
        subdomains = {fem.IntegralType.interior_facet: list(enumerate(sides))} if sides else {}
        spaces = [self._space, self._space]
        # DOLFINx picks both the coefficients and the constants from the same dict.
        return fem.create_form(
            forms.compiled[form], spaces, self._basis.mesh, subdomains, values, values
        )

    def _lifted(self, form: Callable, selector: Any, sides: Sides | None = None) -> list[bsr_array]:
        """Return M⁻¹ times a form's matrix, with each entry of its `selector` set to 1 in turn."""
        basis = self._basis
        selection = fem.Constant(basis.mesh, np.zeros(selector.ufl_shape))
        on_mesh = self._on_mesh(form, {selector: selection}, sides)
        matrix = fem.create_matrix(on_mesh)
        inverse_mass = self._block_diagonal(basis.mass_matrices.inverses(basis.cells))
        lifted = []
        for unit in np.eye(selection.value.size):
            selection.value = unit.reshape(selector.ufl_shape)
            matrix.set_value(0)
            fem.assemble_matrix(matrix, on_mesh)
            matrix.scatter_reverse()
            lifted.append(inverse_mass @ self._by_cell(matrix))
        return lifted

    def _share(self, form: Callable, weights: np.ndarray) -> bsr_array:
        """Assemble a form over this rank's cells and faces, with a weight for each cell."""
        on_mesh = self._on_mesh(form, {self._forms.weight: self._basis.cellwise(weights)})
        return self._by_cell(fem.assemble_matrix(on_mesh))

    def _by_cell(self, matrix: Any) -> bsr_array:
        """Convert one of DOLFINx's matrices to blocks, in the order of the cells."""
        size = self._basis.size
        dofs = self._space.dofmap.list.ravel()
        positions = np.argsort(dofs).astype(np.int32)
        starts = matrix.indptr.astype(np.int32)
        shape = len(dofs), len(dofs)
        columns_by_cell = csr_array((matrix.data, positions[matrix.indices], starts), shape=shape)
        blocks = columns_by_cell[dofs].tobsr((size, size))
        blocks.eliminate_zeros()
        return blocks

    def _block_diagonal(self, blocks: np.ndarray) -> bsr_array:
        """Make a matrix of one block for each owned cell. The ghosts' rows are empty."""
        basis = self._basis
        starts = np.minimum(np.arange(basis.local + 1, dtype=np.int32), basis.owned)
        rows = basis.local * basis.size
        return bsr_array((blocks, basis.cells, starts), shape=(rows, rows))


class ScalarMatrix:
    """A symmetric block matrix that acts on each species apart.

    blocks: as (block, a, b).
    rows, columns: the two cells of each block, as (block, 1).
    """

    def __init__(self, matrix: bsr_array) -> None:
        count = matrix.indptr[-1]
        self.blocks = matrix.data[:count]
        self.rows = block_rows(matrix)[:, None]
        self.columns = matrix.indices[:count, None].astype(np.int32)
        self._starts = matrix.indptr.astype(np.int32)
        self._library = load(__file__, "matrices.c", SIZE=matrix.blocksize[0])

    def add(self, coefficients: np.ndarray, factors: np.ndarray, moments: np.ndarray) -> None:
        """Add its product with each species' coefficients, times that species' factor.

        The `coefficients` and the `moments` are (cell with ghosts, species, basis function).
        """
        cells, species, _ = coefficients.shape
        self._library.apply(
            cells,
            species,
            factors,
            self._starts,
            self.columns,
            self.blocks,
            coefficients,
            moments,
        )
