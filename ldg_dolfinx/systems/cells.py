"""The work on the cells: pointwise terms from the UFL, and the algebra of cells.c around them."""

from dataclasses import dataclass

import numpy as np
import ufl

from ..forms.equations import chain_rule, flux
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..jit.native import lanes, load
from ..symbolic import Expr, flattened, gradients
from .packs import Packs
from .scheme import Blocks, Scaling, own_pairs


@dataclass(frozen=True)
class Fields:
    """The coefficients of ζ and σ and the moments of q, as (pack, i, k, a, lane)."""

    Z: np.ndarray
    Sigma: np.ndarray
    Q: np.ndarray


class Cells:
    def __init__(self, physics: Physics, packs: Packs) -> None:
        self._physics, self._packs, self._group = physics, packs, physics.structure.group
        self._links = [
            (i, j) for i, j in physics.structure.reactions if i != j and self._group == 1
        ]
        self._library = load(__file__, "cells.c", LANES=lanes())
        self._shapes = (), (physics.size,), (physics.size, physics.dimension)
        self._terms = Kernel(self._values, *self._shapes)
        self._slopes: Kernel | None = None

    def residual(
        self, W: np.ndarray, variation: np.ndarray, lifting: np.ndarray
    ) -> tuple[Fields, np.ndarray, np.ndarray, np.ndarray]:
        """The fields, the moments of u and of f, and this rank's share of Gᵀ Q.

        `variation` is W with ghosts, less any constant.
        """
        packs = self._packs
        fields = np.empty((3, *packs.field_shape))
        U, F, GtQ = np.zeros(W.shape), np.zeros(W.shape), np.zeros(variation.shape)
        self._library.residual(
            *(packs.record, packs.bound(self._terms), self._group, packs.count),
            *(W, variation, lifting, *fields, U, F, GtQ),
        )
        return Fields(*fields), U, F, GtQ

    def add_jacobian(
        self,
        W: np.ndarray,
        fields: Fields,
        walls: list[np.ndarray],
        scaling: Scaling,
        blocks: Blocks,
    ) -> None:
        """`walls` are the Dirichlet lifting's derivative and traces."""
        assert self._slopes
        packs, links, (cells, N, size) = self._packs, np.array(self._links), W.shape
        drifts, drive = self._physics.fields.drifts, self._physics.fields.drive
        pairs = None if self._group == N else np.concatenate([own_pairs(N), drifts])
        kernel, between = packs.bound(self._slopes), np.empty((cells, len(links), size, size))
        for patch, matrices in packs.matrices(
            lambda first, end, members, out: self._library.jacobian(
                *(packs.record, kernel, self._group, len(links), first, end, members, *scaling),
                *(len(drifts), drifts, drive, W, fields.Z, fields.Sigma, *walls, out, between),
            ),
            N**2 if pairs is None else len(pairs),
        ):
            blocks.add(patch, patch, matrices, pairs=pairs)
        if len(links):
            between *= (scaling.rows[links[:, 0]] * scaling.columns[links[:, 1]])[:, None, None]
            own = packs.basis.cells[:, None]
            blocks.add(own, own, between, pairs=links)

    def _values(self, dx: Expr, w: Expr, zeta: Expr) -> list[Expr]:
        terms = self._physics.terms(w)
        right = chain_rule(terms, zeta, ufl.zero(*zeta.ufl_shape))
        matrices = map(self._grouped, (terms.A, terms.At_hessian))
        return [dx * e for e in (terms.u, terms.f, *matrices, right)]

    def _grouped(self, matrix: Expr) -> Expr:
        species = range(self._physics.size)
        return matrix if self._group > 1 else ufl.as_vector([matrix[i, i] for i in species])

    def prepare(self) -> None:
        physics = self._physics

        def slopes(dx: Expr, w: Expr, zeta: Expr, sigma: Expr) -> list[Expr]:
            def varying(w: Expr) -> list[Expr]:
                terms = physics.terms(w)
                return [terms.stored, chain_rule(terms, zeta, sigma).T, flux(terms, sigma).T]

            terms = physics.terms(w)
            du, *fluxes = physics.slopes(varying, w, self._group)
            df = ufl.diff(terms.f, w)
            if self._group == 1:
                pairs = [*own_pairs(physics.size).tolist(), *self._links]
                df = flattened(gradients(physics.reaction, w, pairs))
            matrices = map(self._grouped, (terms.A, terms.At_hessian))
            return [dx * e for e in (*matrices, du, df, *fluxes)]

        self._slopes = self._slopes or Kernel(slopes, *self._shapes, self._shapes[-1])
