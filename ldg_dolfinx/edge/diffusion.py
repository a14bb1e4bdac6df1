"""The edge scheme's work on the cells: its pointwise terms, and the algebra of diffusion.c."""

from functools import cached_property, partial

import numpy as np
import ufl

from ..algebra.blocks import Blocks
from ..discrete.discretization import Discretization
from ..forms.edge import EdgePhysics
from ..forms.physics import Physics
from ..jit.native import Record, lanes, load
from ..spaces.patches import Patches
from ..symbolic import Expr, diagonal, finite
from ..terms.diffusion import Diffusion, Fields
from ..terms.walls import Walls
from .point import EdgePoint


class EdgeDiffusion(Diffusion):
    """Its fields are σ and q."""

    def __init__(self, discretization: Discretization, patches: Patches, edge: EdgePhysics) -> None:
        super().__init__(discretization, patches, Walls(discretization, edge))
        N, d = self._physics.size, self._physics.dimension
        self._library = load(__file__, "diffusion.c", LANES=lanes())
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
        fill = partial(
            self._library.jacobian,
            *(self.packs.record, self._slopes, point.settings, point.context.tau, point.W),
            *(point.ghosted, memo.packed, point.slopes.W, self.walls.lifting_slopes(point)),
        )
        self._add_patches(fill, blocks)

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
    flux = edge.exactness * edge.flux(w, P, sigma).T
    varying = ufl.diff(edge.reaction(w), w), ufl.diff(flux, w), ufl.diff(flux, P)
    weight = physics.weight * diagonal(physics.fields.stored.astype(float).tolist())
    return [dx * e for e in (edge.transport(edge.admissible(P, w)), weight, *map(finite, varying))]
