"""The constant matrices of the method, assembled by DOLFINx from scalar UFL forms.

Each is a block matrix over this rank's cells, ghosts included, with one block per pair of cells.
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
    """The forms on a stand-in for all meshes of one kind. Each is compiled when first needed."""

    def __init__(self, basis: Basis, anisotropic: bool) -> None:
        domain, d = ufl.Mesh(basis.mesh.ufl_domain().ufl_coordinate_element()), basis.dimension

        def space(degree: int, shape: tuple[int, ...] = ()) -> ufl.FunctionSpace:
            return ufl.FunctionSpace(domain, element(basis.cell, degree, shape))

        self.w = ufl.TrialFunction(space(basis.degree))
        self.v = ufl.TestFunction(space(basis.degree))
        self.weight = ufl.Coefficient(space(0))
        self.direction, self.entry = ufl.Constant(domain, (d,)), ufl.Constant(domain, (d, d))
        self.fluxes = NumericalFluxes(
            n=ufl.FacetNormal(domain),
            h=ufl.Coefficient(space(0)),
            alpha=ufl.Constant(domain),
            root=ufl.Coefficient(space(basis.degree, (d, d))) if anisotropic else None,
            dx=basis.measure("dx", domain),
            dS=basis.measure("dS", domain),
        )
        self.compiled: dict[Callable, Any] = {}

    def gradient(self) -> ufl.Form:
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


_forms: dict[tuple, _Forms] = {}


class FormMatrices:
    """`root` is the anisotropy's square root, if there is one."""

    def __init__(self, faces: Faces, alpha: float, root: fem.Function | None) -> None:
        self._faces, self._basis, self._root = faces, faces.basis, root
        basis, geometry = faces.basis, faces.basis.mesh.ufl_domain().ufl_coordinate_element()
        self._space, self._h = basis.space(), basis.cellwise(basis.diameters)
        self._alpha = fem.Constant(basis.mesh, float(alpha))
        kind = geometry, basis.degree, basis.quadrature_degree, root is not None
        if kind not in _forms:
            _forms[kind] = _Forms(basis, root is not None)
        self._forms = _forms[kind]

    def sides(self, closed: np.ndarray, faster: np.ndarray) -> list[Sides]:
        """For each species, or once for all. No flux crosses the `closed` faces, and q̂ is the
        slower side's where one is `faster`.

        Both are by face and species. `faster` is 1 or −1 for the first or the second side, else 0.
        """
        count = closed.shape[1] if any_rank(self._basis.comm, closed.any() or faster.any()) else 1
        found = []
        for passes, sides in zip(~closed.T[:count], faster.T, strict=False):
            ordered = self._faces.ordered(sides < 0)
            found.append(
                (ordered[passes & (sides == 0)].ravel(), ordered[passes & (sides != 0)].ravel())
            )
        return found

    def fluxes(self, sides: list[Sides]) -> NumericalFluxes:
        """For forms on the mesh itself."""
        basis = self._basis
        domains = list(enumerate(faces for own in sides for faces in own))
        dS = basis.measure("dS").reconstruct(subdomain_data=domains)
        given = ufl.FacetNormal(basis.mesh), self._h, self._alpha, self._root, basis.measure("dx")
        own = [NumericalFluxes(*given, dS(k), dS(k + 1)) for k in range(0, len(domains), 2)]
        return own[0] if len(own) == 1 else NumericalFluxes(*given, dS, by_species=own)

    def gradients(self, sides: list[Sides]) -> list[bsr_array]:
        """G_k = M⁻¹B_k for each direction k, so that Z_k = G_k W. Owned rows are complete."""
        direction = self._forms.direction
        return [G for own in sides for G in self._lift(_Forms.gradient, direction, own)]

    def penalty(self, strength: np.ndarray) -> bsr_array:
        """This rank's share of S."""
        return self._share(_Forms.penalty, strength)

    def mass(self, weights: np.ndarray | float = 1.0) -> bsr_array:
        """M, with a weight for each cell."""
        return self._block_diagonal(self._basis.mass(self._basis.weights * np.c_[weights]))

    def first_order(self, weights: np.ndarray) -> bsr_array:
        """This rank's share of the terms of C with first derivatives, weighted by cell."""
        mass, matrix, every = self.mass(weights), self.penalty(weights), self._faces.sides.ravel()
        for G in self.gradients([(every, every[:0])]):
            matrix = matrix + G.T @ (mass @ G)
        return matrix

    def second_order(self, lengths: np.ndarray, *, lifted: bool) -> bsr_array:
        """Those with second derivatives, times each cell's length². Liftings widen the stencil."""
        matrix = self._share(_Forms.jumps if lifted else _Forms.jumps_and_hessians, lengths)
        if lifted:
            mass = self.mass(lengths**2)
            for H in self._lift(_Forms.hessian, self._forms.entry):
                matrix = matrix + H.T @ (mass @ H)
        return matrix

    def _bound(self, form: Callable, values: dict, sides: Sides | None = None) -> fem.Form:
        forms, mesh = self._forms, self._basis.mesh
        with collective(self._basis.comm):
            if form not in forms.compiled:
                forms.compiled[form] = compile_without_mesh(form(forms))
        values |= {forms.fluxes.h: self._h, forms.fluxes.alpha: self._alpha}
        values |= {} if self._root is None else {forms.fluxes.root: self._root}
        domains = {fem.IntegralType.interior_facet: list(enumerate(sides))} if sides else {}
        return fem.create_form(
            forms.compiled[form], [self._space] * 2, mesh, domains, values, values
        )

    def _lift(self, form: Callable, selector: Any, sides: Sides | None = None) -> list[bsr_array]:
        """M⁻¹ times the form's matrix, with each entry of `selector` set to 1 in turn."""
        chosen = fem.Constant(self._basis.mesh, np.zeros(selector.ufl_shape))
        bound = self._bound(form, {selector: chosen}, sides)
        matrix, lifted = fem.create_matrix(bound), []
        inverse_mass = self._block_diagonal(self._basis.mass_matrices.inverses(self._basis.cells))
        for unit in np.eye(chosen.value.size):
            chosen.value = unit.reshape(selector.ufl_shape)
            matrix.set_value(0)
            fem.assemble_matrix(matrix, bound)
            matrix.scatter_reverse()
            lifted.append(inverse_mass @ self._by_cell(matrix))
        return lifted

    def _share(self, form: Callable, weights: np.ndarray) -> bsr_array:
        bound = self._bound(form, {self._forms.weight: self._basis.cellwise(weights)})
        return self._by_cell(fem.assemble_matrix(bound))

    def _by_cell(self, matrix: Any) -> bsr_array:
        basis = self._basis
        dofs = self._space.dofmap.list.ravel()
        position = np.argsort(dofs).astype(np.int32)
        starts = matrix.indptr.astype(np.int32)
        rows = csr_array((matrix.data, position[matrix.indices], starts), shape=(len(dofs),) * 2)
        blocks = rows[dofs].tobsr((basis.size, basis.size))
        blocks.eliminate_zeros()
        return blocks

    def _block_diagonal(self, blocks: np.ndarray) -> bsr_array:
        basis = self._basis
        starts = np.minimum(np.arange(basis.local + 1, dtype=np.int32), basis.owned)
        return bsr_array((blocks, basis.cells, starts), shape=(basis.local * basis.size,) * 2)


class ScalarMatrix:
    """A symmetric matrix that acts on each species apart. `rows` and `columns` are by block."""

    def __init__(self, matrix: bsr_array) -> None:
        self.rows, self.blocks = block_rows(matrix)[:, None], matrix.data[: matrix.indptr[-1]]
        self.columns = matrix.indices[: len(self.rows), None].astype(np.int32)
        self._arrays = matrix.indptr.astype(np.int32), self.columns, self.blocks
        self._library = load(__file__, "matrices.c", SIZE=matrix.blocksize[0])

    def add(self, coefficients: np.ndarray, factors: np.ndarray, moments: np.ndarray) -> None:
        """Add its product with each species' coefficients, times that species' factor."""
        self._library.apply(*coefficients.shape[:2], factors, *self._arrays, coefficients, moments)
