"""The edge scheme's work on the cells: its pointwise terms, and the algebra of diffusion.c."""

from functools import cached_property, partial

import numpy as np

from ..algebra.blocks import Blocks, as_pairs, own_pairs
from ..discrete.discretization import Discretization
from ..forms.edge import EdgePhysics
from ..forms.physics import Physics
from ..jit.native import Record, load
from ..spaces.patches import Patches
from ..symbolic import Expr, diagonal, finite, grouped
from ..terms.diffusion import Diffusion, Fields
from ..terms.walls import Walls
from .point import EdgePoint


class EdgeDiffusion(Diffusion):
    """Its fields are σ and q."""

    def __init__(self, discretization: Discretization, patches: Patches, edge: EdgePhysics) -> None:
        super().__init__(discretization, patches, Walls(discretization, edge))
        N, d = self._physics.size, self._physics.dimension
        self._group = self._physics.structure.edge_group
        self._links = as_pairs(self._physics.structure.links(self._group))
        self._library = load(__file__, "diffusion.c", **self.packs.macros(self._group))
        self._kernel = partial(self._physics.kernel, of=[edge])
        self._shapes, self._mass = ((), (N,), (N,), (N, d)), self.packs.of(discretization.mass)
        self._values = self.packs.bound(self._kernel(_values, *self._shapes))

    def residual(self, point: EdgePoint, ledger: np.ndarray) -> Fields:
        fields = Fields(np.empty((2, *self.packs.field_shape)), self.walls.lifting(point))
        self._library.residual(
            *(self.packs.record, self._values, point.settings, self._mass, point.W),
            *(point.ghosted, fields.lifting, fields.packed, ledger.shape[1], ledger),
        )
        return fields

    def jacobian(self, point: EdgePoint, memo: Fields, blocks: Blocks) -> None:
        assert point.slopes
        links, (cells, N, size) = self._links, point.W.shape
        between = np.empty((cells, len(links), size, size))
        fill = partial(
            self._library.jacobian,
            *(self.packs.record, self._slopes, point.settings, point.context.tau, self._group),
            *(len(links), links, point.W, point.ghosted, memo.packed, point.slopes.W),
            *(self.walls.lifting_slopes(point), between),
        )
        self._add_patches(fill, blocks, None if self._group == N else own_pairs(N), point.within)
        if len(links):
            own = self.packs.basis.cells[:, None]
            blocks.add(own, own, between, pairs=links)

    @cached_property
    def _slopes(self) -> Record:
        return self.packs.bound(self._kernel(_slopes, *self._shapes))


def _values(
    physics: Physics, edge: EdgePhysics, dx: Expr, w: Expr, P: Expr, sigma: Expr
) -> list[Expr]:
    return [dx * edge.reaction(w), dx * edge.flux(w, P, sigma)]


def _slopes(
    physics: Physics, edge: EdgePhysics, dx: Expr, w: Expr, P: Expr, sigma: Expr
) -> list[Expr]:
    def flux(w: Expr, P: Expr) -> list[Expr]:
        return [edge.exactness * edge.flux(w, P, sigma).T]

    group = physics.structure.edge_group
    varying = [
        physics.reaction_slopes(edge.reaction, w, group),
        *physics.slopes(lambda w: flux(w, P), w, group),
        *physics.slopes(lambda P: flux(w, P), P, group),
    ]
    weight = physics.weight * diagonal(physics.fields.stored.astype(float).tolist())
    matrices = [grouped(m, group) for m in (edge.transport(edge.admissible(P, w)), weight)]
    return [dx * e for e in (*matrices, *map(finite, varying))]
