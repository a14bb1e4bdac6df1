"""The constant matrices of the method, assembled once from scalar UFL forms.

Each is a block matrix over this rank's cells, ghosts included, with one block per pair of cells.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import bsr_array, csr_array

from ..forms import regularization
from ..forms.fluxes import Fluxes
from ..jit.forms import compile_form
from ..jit.native import load
from ..parallel import total
from ..symbolic import Expr
from .basis import Basis
from .faces import Faces


class Operators:
    def __init__(self, basis: Basis, alpha: float, root: fem.Function | None) -> None:
        self._basis = basis
        self._space = basis.space()
        self._w, self._v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        self.fluxes = Fluxes(
            n=ufl.FacetNormal(basis.mesh),
            h=basis.cellwise(basis.diameters),
            alpha=fem.Constant(basis.mesh, float(alpha)),
            root=root,
            dx=basis.measure("dx"),
            dS=basis.measure("dS"),
        )

    def gradients(self, fluxes: Fluxes | None = None) -> list[bsr_array]:
        """G_k = M⁻¹B_k for each direction k, so that Z_k = G_k W. Owned rows are complete."""
        direction = fem.Constant(self._basis.mesh, np.zeros(self._basis.dimension))
        psi = ufl.as_tensor([self._v * direction])
        return self._lift((fluxes or self.fluxes).b_h(ufl.as_vector([self._w]), psi), direction)

    def gradients_by_species(self, fluxes: Fluxes) -> list[bsr_array]:
        """Each species' directions in turn, or one set if they all share it."""
        return [G for own in fluxes.by_species or [fluxes] for G in self.gradients(own)]

    def on_faces(
        self, faces: Faces, closed: np.ndarray, faster: np.ndarray | None = None
    ) -> Fluxes:
        """No flux crosses the `closed` faces, and q̂ is the slower side's where one is `faster`.

        Both are by face and species. `faster` is 1 or −1 for the first or the second side, else 0.
        """
        faster = np.zeros(closed.shape) if faster is None else faster
        if not total(self._basis.comm, closed.any() or faster.any()):
            return self.fluxes
        domains = [
            (2 * i + k, faces.ordered(sides < 0)[chosen & ~closed[:, i]].ravel())
            for i, sides in enumerate(faster.T)
            for k, chosen in enumerate((sides == 0, sides != 0))
        ]
        dS = self.fluxes.dS.reconstruct(subdomain_data=domains)
        own = [
            replace(self.fluxes, dS=dS(k), one_sided=dS(k + 1)) for k in range(0, len(domains), 2)
        ]
        return replace(self.fluxes, dS=dS, by_species=own)

    def penalty(self, strength: np.ndarray) -> bsr_array:
        """This rank's share of S."""
        w, v = ufl.as_vector([self._w]), ufl.as_vector([self._v])
        return self._share(self.fluxes.s_h(w, v, self._basis.cellwise(strength)))

    def mass(self, weights: np.ndarray | float = 1.0) -> bsr_array:
        """M, with a weight for each cell."""
        return self._block_diagonal(self._basis.mass(self._basis.weights * np.c_[weights]))

    def first_order(self, weights: np.ndarray) -> bsr_array:
        """This rank's share of the terms of C with first derivatives, weighted by cell."""
        mass, matrix = self.mass(weights), self.penalty(weights)
        for G in self.gradients(replace(self.fluxes, root=None)):
            matrix = matrix + G.T @ (mass @ G)
        return matrix

    def second_order(self, lengths: np.ndarray, *, lifted: bool) -> bsr_array:
        """Those with second derivatives, times each cell's length². Liftings widen the stencil."""
        basis, w, v = self._basis, self._w, self._v
        length = basis.cellwise(lengths)
        matrix = self._share(
            regularization.second_order(w, v, self.fluxes, length, broken=not lifted)
        )
        if lifted:
            entry, mass = (
                fem.Constant(basis.mesh, np.zeros((basis.dimension,) * 2)),
                self.mass(lengths**2),
            )
            for H in self._lift(regularization.hessian(w, v * entry, self.fluxes), entry):
                matrix = matrix + H.T @ (mass @ H)
        return matrix

    def _lift(self, form: ufl.Form, selector: Expr) -> list[bsr_array]:
        """M⁻¹ times the form's matrix, with each entry of `selector` set to 1 in turn."""
        compiled = compile_form(form, self._basis.mesh)
        matrix = fem.create_matrix(compiled)
        inverse_mass = self._block_diagonal(self._basis.inverse_mass)
        lifted = []
        for unit in np.eye(selector.value.size):
            selector.value = unit.reshape(selector.ufl_shape)
            matrix.set_value(0)
            fem.assemble_matrix(matrix, compiled)
            matrix.scatter_reverse()
            lifted.append(inverse_mass @ self._by_cell(matrix))
        return lifted

    def _share(self, form: ufl.Form) -> bsr_array:
        return self._by_cell(fem.assemble_matrix(compile_form(form, self._basis.mesh)))

    def _by_cell(self, matrix: Expr) -> bsr_array:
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


def block_rows(matrix: bsr_array) -> np.ndarray:
    """The row of each stored block."""
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))


def apply(matrix: bsr_array, coefficients: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The symmetric scalar operator applied to each species, times its factor."""
    cells, species, size = coefficients.shape
    product = np.zeros(coefficients.shape)
    arrays = (
        matrix.indptr.astype(np.int32, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data,
    )
    load(__file__, "operators.c", SIZE=size).apply(
        cells, species, factors, *arrays, np.ascontiguousarray(coefficients), product
    )
    return product
