"""The work on the cells: the UFL's pointwise terms, and diffusion.c's algebra around them."""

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
    """`packed` has the coefficients of the gradients, then the moments of q, each as
    (pack, i, k, a, lane). `lifting` is the walls'."""

    packed: np.ndarray
    lifting: np.ndarray


class PaperDiffusion(Diffusion):
    """Its fields are ζ, σ and q."""

    def __init__(self, discretization: Discretization, patches: Patches, walls: Walls) -> None:
        super().__init__(discretization, patches, walls)
        self.patches, equations, N = patches, self._equations, self._equations.size
        self._group = equations.structure.group
        self._links = as_pairs(equations.structure.links(self._group))
        self._pairs = (
            None if self._group == N else np.concatenate([own_pairs(N), equations.fields.drifts])
        )
        self._library = load(__file__, "diffusion.c", **self.packs.macros(self._group))
        self._shapes = (), (N,), (N, equations.dimension)
        self._values = self.packs.bound(equations.kernel(_values, *self._shapes))

    def residual(self, point: PaperIterate, ledger: np.ndarray) -> CellGradients:
        fields = CellGradients(np.empty((3, *self.packs.field_shape)), self.walls.lifting(point))
        self._library.residual(
            *(self.packs.record, self._values, point.settings, self._group, point.W),
            *(point.variation, fields.lifting, fields.packed, ledger.shape[1], ledger),
        )
        return fields

    def coefficients(self, found: Evaluation) -> list[np.ndarray]:
        *gradients, Q = map(self.patches.by_cell, found.memos[self].packed)
        return [*gradients, self._basis.project(Q)]

    def wall_flux(self, found: Evaluation) -> np.ndarray:
        return self.patches.by_cell(found.memos[self].packed[-1], self.walls.fixed_cells)

    def jacobian(self, point: PaperIterate, memo: CellGradients, blocks: Blocks) -> None:
        fields, links, (cells, _, size) = self._equations.fields, self._links, point.W.shape
        between = np.empty((cells, len(links), size, size))
        fill = partial(
            self._library.jacobian,
            *(self.packs.record, self._slopes, point.settings, point.context.tau, self._group),
            *(len(links), len(fields.drifts), fields.drifts, fields.drive, point.W, memo.packed),
            *(self.walls.lifting_slopes(point), between),
        )
        self._add_patches(fill, blocks, self._pairs)
        if len(links):
            own = self.packs.basis.cells[:, None]
            blocks.add(own, own, between, pairs=links)

    @cached_property
    def _slopes(self) -> Struct:
        return self.packs.bound(self._equations.kernel(_slopes, *self._shapes, self._shapes[-1]))


def _values(equations: Equations, dx: Expr, w: Expr, zeta: Expr) -> list[Expr]:
    terms = equations.pointwise(w)
    right = chain_rule(terms, zeta, ufl.zero(*zeta.ufl_shape))
    matrices = [
        grouped(matrix, equations.structure.group) for matrix in (terms.A, terms.At_hessian)
    ]
    return [dx * e for e in (terms.u, terms.f, *matrices, right)]


def _slopes(equations: Equations, dx: Expr, w: Expr, zeta: Expr, sigma: Expr) -> list[Expr]:
    def varying(w: Expr) -> list[Expr]:
        terms = equations.pointwise(w)
        return [terms.stored, chain_rule(terms, zeta, sigma).T, flux(terms, sigma).T]

    terms, group = equations.pointwise(w), equations.structure.group
    du, *fluxes = equations.slopes(varying, w, group)
    df = equations.reaction_slopes(equations.reaction, w, group)
    matrices = [grouped(matrix, group) for matrix in (terms.A, terms.At_hessian)]
    return [dx * e for e in (*matrices, du, df, *fluxes)]
