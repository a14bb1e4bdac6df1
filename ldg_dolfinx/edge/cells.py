"""The edge scheme's work on the cells: its pointwise terms, and the algebra of cells.c."""

from collections.abc import Iterator

import numpy as np
import ufl

from ..jit.kernel import Kernel
from ..jit.native import lanes, load
from ..symbolic import Expr, diagonal, finite
from ..systems.packs import Packs
from ..systems.scheme import Scaling
from .equations import EdgeTerms


class EdgeCells:
    def __init__(self, terms: EdgeTerms, packs: Packs) -> None:
        self._terms, self._packs = terms, packs
        self._library = load(__file__, "cells.c", LANES=lanes())
        N, d = terms.physics.size, terms.physics.dimension
        self._shapes = (), (N,), (N,), (N, d)
        self._slopes: Kernel | None = None
        self._values = Kernel(
            lambda dx, w, P, sigma: [dx * terms.reaction(w), dx * terms.flux(w, P, sigma)],
            *self._shapes,
        )

    def residual(self, W: np.ndarray, P: np.ndarray, lifting: np.ndarray) -> tuple[np.ndarray, ...]:
        """Σ and Q in packs, the moments of f, and this rank's share of Gᵀ Q. P has ghosts."""
        packs = self._packs
        Sigma, Q = np.empty((2, *packs.field_shape))
        F, GtQ = np.zeros(W.shape), np.zeros(P.shape)
        self._library.residual(
            packs.record, packs.bound(self._values), packs.count, W, P, lifting, Sigma, Q, F, GtQ
        )
        return Sigma, Q, F, GtQ

    def jacobian(
        self, scaling: Scaling, *arrays: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`arrays` are W, P, Σ, dW/dP, and the Dirichlet lifting's derivative and traces."""
        assert self._slopes
        kernel = self._packs.bound(self._slopes)
        return self._packs.matrices(
            lambda first, end, members, out: self._library.jacobian(
                self._packs.record, kernel, first, end, members, *scaling, *arrays, out
            ),
            self._terms.physics.size**2,
        )

    def prepare(self) -> None:
        terms, physics = self._terms, self._terms.physics

        def slopes(dx: Expr, w: Expr, P: Expr, sigma: Expr) -> list[Expr]:
            flux = terms.exactness * terms.flux(w, P, sigma).T
            varying = ufl.diff(terms.reaction(w), w), ufl.diff(flux, w), ufl.diff(flux, P)
            weight = physics.weight * diagonal(physics.fields.stored.astype(float).tolist())
            return [
                dx * e
                for e in (terms.transport(terms.admissible(P, w)), weight, *map(finite, varying))
            ]

        self._slopes = self._slopes or Kernel(slopes, *self._shapes)
