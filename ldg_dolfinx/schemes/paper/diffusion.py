"""The paper's diffusion and reactions, with ζ, σ and q eliminated cell by cell.

The pointwise terms are those of equations.py. diffusion.c has the algebra around them.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import ufl

from ...formulas.compiling.native import Struct, load
from ...formulas.symbolic import Expr, grouped
from ...mesh.spaces.patches import Patches
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.blocks import Blocks, as_pairs, own_pairs
from ...physics.interfaces.diffusion import Diffusion
from ...physics.interfaces.term import Evaluation
from ...physics.walls.terms import Walls
from .equations import chain_rule, flux
from .iterate import PaperIterate


class CellGradients(NamedTuple):
    """The fields that a residual has eliminated, which its Jacobian needs again.

    packed: the coefficients of ζ and of σ, and then the moments of q. Each of the three is
        (pack, species, direction, basis function, lane).
    lifting: what the Dirichlet values add to ζ, as (slot, species, direction, basis function). Each
        cell with a Dirichlet facet has a slot.
    """

    packed: np.ndarray
    lifting: np.ndarray


class PaperDiffusion(Diffusion):
    """The term of the stored moments, the reactions and the divergence of q."""

    def __init__(self, discretization: Discretization, patches: Patches, walls: Walls) -> None:
        super().__init__(discretization, patches, walls)
        self.patches = patches
        equations = self._equations
        N = equations.size
        # The number of species in a group that the entropy and A couple. It is either N or 1.
        self._group = equations.structure.group
        # The pairs of species in different groups that reactions couple.
        self._links = as_pairs(equations.structure.links(self._group))
        # The pairs that have blocks between cells, or None if all do: each species with itself, and
        # with each field in which it drifts.
        self._pairs = None
        if self._group != N:
            self._pairs = np.concatenate([own_pairs(N), equations.fields.drifts])
        self._library = load(__file__, "diffusion.c", **self.packs.macros(self._group))
        self._values = self.packs.bound(
            equations.kernel(_values, (), (N,), (N, equations.dimension))
        )

    def residual(self, iterate: PaperIterate, ledger: np.ndarray) -> CellGradients:
        fields = CellGradients(np.empty((3, *self.packs.field_shape)), self.walls.lifting(iterate))
        self._library.residual(
            self.packs.record,
            self._values,
            iterate.settings,
            self._group,
            iterate.W,
            iterate.variation,
            fields.lifting,
            fields.packed,
            ledger.shape[1],
            ledger,
        )
        return fields

    def coefficients(self, evaluation: Evaluation) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q, by cell."""
        Z, Sigma, Q = map(self.patches.by_cell, evaluation.memos[self].packed)
        return [Z, Sigma, self._basis.project(Q)]

    def wall_flux(self, evaluation: Evaluation) -> np.ndarray:
        _, _, Q = evaluation.memos[self].packed
        return self.patches.by_cell(Q, self.walls.fixed_cells)

    def jacobian(self, iterate: PaperIterate, memo: CellGradients, blocks: Blocks) -> None:
        """Add the matrix of each cell's patch, and then the reactions between groups."""
        fields, links = self._equations.fields, self._links
        cell_count, _, size = iterate.W.shape
        link_blocks = np.empty((cell_count, len(links), size, size))
        fill = partial(
            self._library.jacobian,
            self.packs.record,
            self._slopes,
            iterate.settings,
            iterate.context.tau,
            self._group,
            len(links),
            len(fields.drifts),
            fields.drifts,
            fields.drive,
            iterate.W,
            memo.packed,
            self.walls.lifting_slopes(iterate),
            link_blocks,
        )
        self._add_patches(fill, blocks, self._pairs)
        if len(links):
            cells = self.packs.basis.cells[:, None]
            blocks.add(cells, cells, link_blocks, pairs=links)

    @cached_property
    def _slopes(self) -> Struct:
        """The Jacobian's kernel, which is made only when it is first needed."""
        N, d = self._equations.size, self._equations.dimension
        return self.packs.bound(self._equations.kernel(_slopes, (), (N,), (N, d), (N, d)))


def _values(equations: Equations, dx: Expr, w: Expr, zeta: Expr) -> list[Expr]:
    """The residual's kernel: u, f, A, Aᵀs'' and Aᵀζ, each times the quadrature's weight `dx`."""
    terms, group = equations.pointwise(w), equations.structure.group
    At_zeta = chain_rule(terms, zeta, ufl.zero(*zeta.ufl_shape))
    outputs = [
        terms.u,
        terms.f,
        grouped(terms.A, group),
        grouped(terms.At_hessian, group),
        At_zeta,
    ]
    return [dx * output for output in outputs]


def _slopes(equations: Equations, dx: Expr, w: Expr, zeta: Expr, sigma: Expr) -> list[Expr]:
    """The Jacobian's kernel: A, Aᵀs'', and the derivatives in w of u, f, the chain rule and Aσ.

    Each is multiplied by the quadrature's weight `dx`. ζ and σ are held fixed.
    """

    def functions_of(w: Expr) -> list[Expr]:
        terms = equations.pointwise(w)
        return [terms.stored, chain_rule(terms, zeta, sigma).T, flux(terms, sigma).T]

    terms, group = equations.pointwise(w), equations.structure.group
    du, d_chain, d_flux = equations.slopes(functions_of, w, group)
    df = equations.reaction_slopes(equations.reaction, w, group)
    outputs = [grouped(terms.A, group), grouped(terms.At_hessian, group), du, df, d_chain, d_flux]
    return [dx * output for output in outputs]
