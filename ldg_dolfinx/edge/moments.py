"""The stored density P, a polynomial, and the w that belongs to it.

In each cell, ∫ωPφ = ∫ωu(w)φ + R(w). The relaxation R has no mean, and is zero where w is not steep:

    R = κ (|w'| − STEEP)₊² w'/|w'|,

where κ is the root mean square of P. w' lists the coefficients of w times their degrees, and so
does R, which keeps w moderate in the corners too. Every P whose mean is admissible then belongs to
exactly one w. Species that share a complement have one such term for each pair of parts.
"""

import numpy as np

from ..discrete import reference
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..jit.native import Record, lanes, load
from ..symbolic import Expr
from ..systems.packs import Packs
from .constants import LARGEST_CHANGE, STEEP
from .parts import Parts


class Moments:
    """`mass` is each cell's ∫ωφφ, and `potential` the coefficients of V."""

    def __init__(
        self, physics: Physics, packs: Packs, parts: Parts, mass: np.ndarray, potential: np.ndarray
    ) -> None:
        N, self._bounded = physics.size, parts.bounded[: physics.size]
        self._packs, basis = packs, packs.basis
        self._group = physics.structure.entropy_group

        def densities(dx: Expr, w: Expr) -> list[Expr]:
            return [
                dx * physics.weight * u for u in (physics.density(w), physics.density_slopes(w))
            ]

        self._kernel = Kernel(densities, (), (N,))
        self._per_w = np.zeros(N)
        self.stress = basis.constant * reference.degrees(basis.cell, basis.degree)
        pairs, per_room = parts.pairs()
        self._space = Record(
            *(len(pairs), np.array([basis.constant, STEEP, LARGEST_CHANGE]), self.stress),
            *(packs.of(mass), packs.of(potential), parts.slopes, self._per_w, pairs, per_room),
        )
        sizes = {"N": N, "PARTS": parts.count, "SIZE": basis.size, "POINTS": basis.table.shape[1]}
        self._library = load(__file__, "moments.c", **sizes, GROUP=self._group, LANES=lanes())
        self._guess = potential, np.zeros((basis.owned, N))

    def rescale(self, w: np.ndarray) -> None:
        self._per_w[:] = self._bounded / w

    def invert(
        self, P: np.ndarray, means: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """W and R. `means` are the cells' admissible parts, and `levels` their s'."""
        W, R = self._guess[0].copy(), np.empty(P.shape)
        self._library.invert(*self._arguments(), P, means, levels, self._guess[1], W, R)
        self._guess = W, levels
        return W, R

    def differentiate(
        self, P: np.ndarray, means: np.ndarray, slopes: np.ndarray, W: np.ndarray, steep: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """dW/dP in all cells, and dR/dP in the `steep` ones, as (cell, group, m, m)."""
        slots = np.full(len(P), -1, dtype=np.int32)
        slots[steep] = np.arange(len(steep))
        shape = (P.shape[1] // self._group, *[self._group * P.shape[2]] * 2)
        dW, dR = (np.empty((count, *shape)) for count in (len(P), len(steep)))
        self._library.differentiate(*self._arguments(), P, means, slopes, W, slots, dW, dR)
        return dW, dR

    def dense(self, slopes: np.ndarray) -> np.ndarray:
        """Such a derivative as (cell, i, a, j, b)."""
        (cells, groups, m, _), N = slopes.shape, len(self._per_w)
        if groups > 1:
            blocks, slopes = slopes, np.zeros((cells, groups, m, groups, m))
            np.einsum("cgagb->cgab", slopes)[:] = blocks
        return slopes.reshape(cells, *(N, m // self._group) * 2)

    def _arguments(self) -> tuple[Record | int, ...]:
        return self._packs.record, self._packs.bound(self._kernel), self._space, self._packs.count
