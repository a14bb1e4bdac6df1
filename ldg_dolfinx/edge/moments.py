"""The stored density P, a polynomial, and the w that belongs to it.

In each cell, ∫ωPφ = ∫ωu(w)φ + R(w). The relaxation R has no mean, and is zero where w is not steep:

    R = κ (|w'| − STEEP)₊² w'/|w'|,

where κ is the root mean square of P. w' lists the coefficients of w times their degrees, and so
does R, which keeps w moderate in the corners too. Every P whose mean is admissible then belongs to
exactly one w. Species that share a complement have one such term for each pair of parts.
"""

from typing import NamedTuple

import numpy as np

from ..constants import LARGEST_CHANGE, STEEP
from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..jit.native import Record, lanes, load
from ..memo import latest
from ..spaces import reference
from ..terms.packs import Packs
from .means import Means


class Slopes(NamedTuple):
    """dW/dP by cell, and dR/dP for the cells whose entry in `slots` is not −1. Both are
    (cell, i, a, j, b)."""

    W: np.ndarray
    R: np.ndarray
    slots: np.ndarray


class Moments:
    def __init__(self, discretization: Discretization, packs: Packs) -> None:
        physics, basis = discretization.physics, discretization.basis
        parts = physics.parts
        self._bounded = parts.bounded[: physics.size]
        self._flat = discretization.potential, np.zeros((basis.owned, physics.size))
        pairs, per_room = parts.pairs()
        space = Record(
            *(len(pairs), np.array([basis.constant, STEEP, LARGEST_CHANGE])),
            basis.constant * reference.degrees(basis.cell, basis.degree),
            *(packs.of(discretization.mass), packs.of(discretization.potential)),
            *(parts.slopes, pairs, per_room),
        )
        self._records = packs.record, packs.bound(discretization.weighted_density), space
        species = {
            "N": physics.size,
            "PARTS": parts.count,
            "GROUP": physics.structure.entropy_group,
        }
        sizes = {"SIZE": basis.size, "POINTS": basis.table.shape[1], "LANES": lanes()}
        self._library = load(__file__, "moments.c", **species, **sizes)

    def invert(
        self,
        P: np.ndarray,
        means: Means,
        scales: Scales,
        near: tuple[np.ndarray, np.ndarray] | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """W and R. `near` is a guess for W, with the levels of its means."""
        W, R = np.empty(P.shape), np.empty(P.shape)
        given = self._per_w(scales), P, means.parts, means.levels, *(near or self._flat)
        self._library.invert(*self._records, *given, W, R)
        return W, R

    def differentiate(
        self,
        P: np.ndarray,
        W: np.ndarray,
        R: np.ndarray,
        means: Means,
        part_slopes: np.ndarray,
        scales: Scales,
    ) -> Slopes:
        steep = R.any(axis=(1, 2)).nonzero()[0]
        slots = np.full(len(P), -1, dtype=np.int32)
        slots[steep] = np.arange(len(steep))
        dW, dR = (np.zeros((count, *P.shape[1:] * 2)) for count in (len(P), len(steep)))
        given = self._per_w(scales), P, means.parts, part_slopes, W, slots
        self._library.differentiate(*self._records, *given, dW, dR)
        return Slopes(dW, dR, slots)

    @latest
    def _per_w(self, scales: Scales) -> np.ndarray:
        return self._bounded / scales.w
