"""The work on the cells: the UFL's pointwise terms, and diffusion.c's algebra around them."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import ufl

from ..algebra.blocks import Blocks, as_pairs, own_pairs
from ..discrete.discretization import Discretization
from ..forms.equations import chain_rule, flux
from ..forms.physics import Physics
from ..jit.native import Record, load
from ..spaces.patches import Patches
from ..symbolic import Expr, grouped
from ..terms.diffusion import Diffusion
from ..terms.term import Evaluation
from ..terms.walls import Walls
from .point import PaperPoint


class Fields(NamedTuple):
    """`packed` has the coefficients of the gradients, then the moments of q, each as
    (pack, i, k, a, lane). `lifting` is the walls'."""

    packed: np.ndarray
    lifting: np.ndarray


class PaperDiffusion(Diffusion):
    """Its fields are ζ, σ and q."""

    def __init__(self, discretization: Discretization, patches: Patches, walls: Walls) -> None:
        super().__init__(discretization, patches, walls)
        self.patches, physics, N = patches, self._physics, self._physics.size
        self._group = physics.structure.group
        self._links = as_pairs(physics.structure.links(self._group))
        self._pairs = (
            None if self._group == N else np.concatenate([own_pairs(N), physics.fields.drifts])
        )
        self._library = load(__file__, "diffusion.c", **self.packs.macros(self._group))
        self._shapes = (), (N,), (N, physics.dimension)
        self._values = self.packs.bound(physics.kernel(_values, *self._shapes))

    def residual(self, point: PaperPoint, ledger: np.ndarray) -> Fields:
        fields = Fields(np.empty((3, *self.packs.field_shape)), self.walls.lifting(point))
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

    def jacobian(self, point: PaperPoint, memo: Fields, blocks: Blocks) -> None:
        fields, links, (cells, _, size) = self._physics.fields, self._links, point.W.shape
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
    def _slopes(self) -> Record:
        return self.packs.bound(self._physics.kernel(_slopes, *self._shapes, self._shapes[-1]))


def _values(physics: Physics, dx: Expr, w: Expr, zeta: Expr) -> list[Expr]:
    terms = physics.pointwise(w)
    right = chain_rule(terms, zeta, ufl.zero(*zeta.ufl_shape))
    matrices = [grouped(matrix, physics.structure.group) for matrix in (terms.A, terms.At_hessian)]
    return [dx * e for e in (terms.u, terms.f, *matrices, right)]


def _slopes(physics: Physics, dx: Expr, w: Expr, zeta: Expr, sigma: Expr) -> list[Expr]:
    def varying(w: Expr) -> list[Expr]:
        terms = physics.pointwise(w)
        return [terms.stored, chain_rule(terms, zeta, sigma).T, flux(terms, sigma).T]

    terms, group = physics.pointwise(w), physics.structure.group
    du, *fluxes = physics.slopes(varying, w, group)
    df = physics.reaction_slopes(physics.reaction, w, group)
    matrices = [grouped(matrix, group) for matrix in (terms.A, terms.At_hessian)]
    return [dx * e for e in (*matrices, du, df, *fluxes)]
