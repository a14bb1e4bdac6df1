"""The work on the cells: pointwise terms from the UFL, and the algebra of cells.c around them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from ..forms.equations import chain_rule, flux
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..jit.native import lanes, load
from ..symbolic import Expr
from .packs import Packs
from .scheme import Scaling


@dataclass(frozen=True)
class Fields:
    """The coefficients of ζ and σ and the moments of q, as (pack, i, k, a, lane)."""

    Z: np.ndarray
    Sigma: np.ndarray
    Q: np.ndarray


class Cells:
    def __init__(self, physics: Physics, packs: Packs) -> None:
        self._physics, self._packs = physics, packs
        self._library = load(__file__, "cells.c", LANES=lanes())
        self._shapes = (), (physics.size,), (physics.size, physics.dimension)
        self._terms = Kernel(lambda *args: _terms(physics, *args), *self._shapes)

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
            *(packs.record, packs.bound(self._terms), packs.count),
            *(W, variation, lifting, *fields, U, F, GtQ),
        )
        return Fields(*fields), U, F, GtQ

    def jacobian(
        self,
        W: np.ndarray,
        fields: Fields,
        scaling: Scaling,
        lifting: np.ndarray,
        trace: np.ndarray,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        kernel = self._packs.bound(self._slopes)
        return self._packs.matrices(
            lambda first, end, members, out: self._library.jacobian(
                *(self._packs.record, kernel, first, end, members, *scaling),
                *(W, fields.Z, fields.Sigma, lifting, trace, out),
            )
        )

    @cached_property
    def _slopes(self) -> Kernel:
        return Kernel(lambda *args: _slopes(self._physics, *args), *self._shapes, self._shapes[-1])


def _terms(physics: Physics, dx: Expr, w: Expr, zeta: Expr) -> list[Expr]:
    terms = physics.terms(w)
    right = chain_rule(terms, zeta, ufl.zero(*zeta.ufl_shape))
    return [dx * e for e in (terms.u, terms.f, terms.A, terms.At_hessian, right)]


def _slopes(physics: Physics, dx: Expr, w: Expr, zeta: Expr, sigma: Expr) -> list[Expr]:
    terms = physics.terms(w)
    varying = (terms.u, terms.f, chain_rule(terms, zeta, sigma).T, flux(terms, sigma).T)
    return [dx * e for e in (terms.A, terms.At_hessian, *(ufl.diff(v, w) for v in varying))]
