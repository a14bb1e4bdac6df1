"""The work on the cells: pointwise terms from the UFL, and the algebra of cells.c around them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..discrete.patches import aligned_zeros
from ..forms.equations import chain_rule, flux
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..jit.native import Record, address, lanes, load
from ..symbolic import Expr

_ENTRIES_PER_CHUNK = 2**16


@dataclass(frozen=True)
class Fields:
    """The coefficients of ζ and σ and the moments of q, as (pack, i, k, a, lane)."""

    Z: np.ndarray
    Sigma: np.ndarray
    Q: np.ndarray


class Cells:
    """`slots` gives each owned cell's entry in the Dirichlet arrays, or −1."""

    def __init__(self, discretization: Discretization, slots: np.ndarray) -> None:
        basis, physics = discretization.basis, discretization.physics
        self._patches = patches = discretization.patches
        self._library = load(__file__, "cells.c", LANES=lanes())
        N, d, size, points = physics.size, basis.dimension, basis.size, basis.table.shape[1]
        self._block = N * size
        self._field_shape = (len(patches.cells), N, d, size, lanes())

        a, b = np.tril_indices(size)
        work = (5 + 2 * d) * (N * size) ** 2 + (5 + 4 * d) * N**2 * points
        self._cells = Record(
            *(N, d, size, points, patches.patch.shape[1]),
            *(basis.table, basis.table[a] * basis.table[b]),
            *(patches.cells, patches.patch, patches.members),
            np.where(patches.patch[:, 0] < 0, -1, slots[patches.cells]).astype(np.int32),
            *(patches.starts, patches.G, patches.weights, aligned_zeros(work)),
        )
        largest = lanes() * (patches.patch.shape[1] * self._block) ** 2
        self._store = np.empty(max(largest, _ENTRIES_PER_CHUNK))
        self._terms = Kernel(lambda *args: _terms(physics, *args), (), (N,), (N, d))
        self._slopes = Kernel(lambda *args: _slopes(physics, *args), (), (N,), (N, d), (N, d))
        self._bound = {kernel: self._bind(kernel) for kernel in (self._terms, self._slopes)}

    def residual(
        self, W: np.ndarray, variation: np.ndarray, lifting: np.ndarray
    ) -> tuple[Fields, np.ndarray, np.ndarray, np.ndarray]:
        """The fields, the moments of u and of f, and this rank's share of Gᵀ Q.

        `variation` is W with ghosts, less any constant.
        """
        fields = np.empty((3, *self._field_shape))
        U, F, GtQ = np.zeros(W.shape), np.zeros(W.shape), np.zeros(variation.shape)
        self._terms.read_constants()
        self._library.residual(
            *(self._cells, self._bound[self._terms], len(fields[0])),
            *(W, variation, lifting, *fields, U, F, GtQ),
        )
        return Fields(*fields), U, F, GtQ

    def jacobian(
        self,
        W: np.ndarray,
        fields: Fields,
        tau: float,
        factors: np.ndarray,
        lifting: np.ndarray,
        trace: np.ndarray,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Patches and their matrices, in chunks that fit the cache. Each overwrites the last."""
        self._slopes.read_constants()
        store, first = self._store, 0
        while first < len(self._patches.members):
            members = int(self._patches.members[first])
            entries = (members * self._block) ** 2
            packs = self._patches.patch[first : first + len(store) // (lanes() * entries), :members]
            self._library.jacobian(
                *(self._cells, self._bound[self._slopes], first, first + len(packs), members),
                *(float(tau), factors, W, fields.Z, fields.Sigma, lifting, trace, store),
            )
            patch = packs.mT.reshape(-1, members)
            yield patch, store[: len(patch) * entries].reshape(len(patch), entries)
            first += len(packs)

    def _bind(self, kernel: Kernel) -> Record:
        fields = kernel.fields_at(self._patches)
        addresses = np.array([address(field) for field in fields], dtype=np.intp)
        sizes = np.array([math.prod(field.shape[1:-1]) for field in fields], dtype=np.int64)
        return Record(kernel.address, kernel.uniform, len(fields), addresses, sizes)


def _terms(physics: Physics, dx: Expr, w: Expr, zeta: Expr) -> list[Expr]:
    terms = physics.terms(w)
    right = chain_rule(terms, zeta, ufl.zero(*zeta.ufl_shape))
    return [dx * e for e in (terms.u, terms.f, terms.A, terms.At_hessian, right)]


def _slopes(physics: Physics, dx: Expr, w: Expr, zeta: Expr, sigma: Expr) -> list[Expr]:
    terms = physics.terms(w)
    varying = (terms.u, terms.f, chain_rule(terms, zeta, sigma).T, flux(terms, sigma).T)
    return [dx * e for e in (terms.A, terms.At_hessian, *(ufl.diff(v, w) for v in varying))]
