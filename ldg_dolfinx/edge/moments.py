"""The stored density P, a polynomial, and the w that belongs to it.

In each cell, ∫ωPφ = ∫ωu(w)φ + R(w). The relaxation R has no mean, and is zero where w is not steep:

    R = κ (|w'| − STEEP)₊² w'/|w'|,

where κ is the root mean square of P. w' lists the coefficients of w times their degrees, and so
does R, which keeps w moderate in the corners too. Every P whose mean is admissible then belongs to
exactly one w. Species that share a complement have one such term for each pair of parts.
"""

import math

import numpy as np
import ufl

from ..discrete import reference
from ..discrete.basis import Basis
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..jit.native import Record, address, load
from ..symbolic import Expr
from .constants import LARGEST_CHANGE, STEEP
from .parts import Parts


class Moments:
    """`mass` is each cell's ∫ωφφ, and `potential` the coefficients of V."""

    def __init__(
        self, physics: Physics, basis: Basis, parts: Parts, mass: np.ndarray, potential: np.ndarray
    ) -> None:
        N, self._bounded = physics.size, parts.bounded[: physics.size]

        def densities(dx: Expr, w: Expr) -> list[Expr]:
            u = dx * physics.weight * physics.density(w)
            return [u, ufl.diff(u, w)]

        self._kernel = kernel = Kernel(densities, (), (N,))
        self._fields = [
            np.ascontiguousarray(f) for f in kernel.fields_at(basis.points(basis.cells))
        ]
        self._per_w = np.zeros(N)
        self.stress = basis.constant * reference.degrees(basis.cell, basis.degree)
        pairs, per_room = parts.pairs()
        self._space = Record(
            *(len(pairs), len(self._fields)),
            np.array([basis.constant, STEEP, LARGEST_CHANGE]),
            *(self.stress, basis.table, basis.weights, mass, potential, parts.slopes, self._per_w),
            *(pairs, per_room, kernel.address, kernel.uniform),
            np.array([address(field) for field in self._fields], dtype=np.intp),
            np.array([math.prod(field.shape[1:-1]) for field in self._fields], dtype=np.int64),
        )
        sizes = {"N": N, "PARTS": parts.count, "SIZE": basis.size, "POINTS": basis.table.shape[1]}
        self._library = load(__file__, "moments.c", **sizes)
        self._guess = potential, np.zeros((basis.owned, N))

    def rescale(self, w: np.ndarray) -> None:
        self._per_w[:] = self._bounded / w

    def invert(
        self, P: np.ndarray, means: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """W and R. `means` are the cells' admissible parts, and `levels` their s'."""
        W, R = self._guess[0].copy(), np.empty(P.shape)
        self._kernel.read_constants()
        self._library.invert(self._space, len(P), P, means, levels, self._guess[1], W, R)
        self._guess = W, levels
        return W, R

    def differentiate(
        self, P: np.ndarray, means: np.ndarray, slopes: np.ndarray, W: np.ndarray, steep: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """dW/dP in all cells, and dR/dP in the `steep` ones, as (cell, i, a, j, b)."""
        slots = np.full(len(P), -1, dtype=np.int32)
        slots[steep] = np.arange(len(steep))
        dW, dR = (np.empty((count, *P.shape[1:] * 2)) for count in (len(P), len(steep)))
        self._library.differentiate(self._space, len(P), P, means, slopes, W, slots, dW, dR)
        return dW, dR
