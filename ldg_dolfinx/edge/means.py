"""The state at each cell's mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from ..discrete.basis import Basis
from ..jit.kernel import Kernel
from ..symbolic import Expr
from .equations import EdgeTerms
from .parts import Parts


@dataclass(frozen=True)
class Means:
    """By cell, with ghosts. `levels` and `tangent` (∂f/∂ρ) are at the admissible `parts`."""

    stored: np.ndarray
    stored_parts: np.ndarray
    parts: np.ndarray
    levels: np.ndarray
    tangent: np.ndarray

    def growth(self, cells: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """The fastest rate at which reactions multiply anything in these cells, or 0."""
        tangent, N = self.tangent[cells], self.tangent.shape[1]
        present = np.abs(self.parts[cells, :N]) > traces[:N]
        tangent = tangent * present[:, None] * present[..., None]
        own = np.einsum("cii->ci", tangent)
        rates = own.max(axis=1, initial=0)
        # Beyond that, only a cycle of feeding can, if Gershgorin's discs reach so far.
        links = (tangent != 0) & ~np.eye(N, dtype=bool)
        others = np.abs(tangent) * links
        reach = np.minimum(*((own + others.sum(axis=k)).max(axis=1) for k in (1, 2)))
        cycles = np.flatnonzero(reach > 0)
        cycles = cycles[np.linalg.matrix_power(links[cycles], N).any(axis=(1, 2))]
        if len(cycles):
            rates[cycles] = np.linalg.eigvals(tangent[cycles]).real.max(axis=1, initial=0)
        return rates


class Averages:
    """`rows` gives a cell's mean from its coefficients."""

    def __init__(self, terms: EdgeTerms, parts: Parts, basis: Basis, mass: np.ndarray) -> None:
        self._terms, self._parts, self._centres = (
            terms,
            parts,
            basis.centres(np.arange(basis.local)),
        )
        self.rows = basis.with_ghosts(basis.constant * mass[:, 0] / mass[:, 0, :1])
        self._values = Kernel(self._expressions, (parts.species,))

    def of(self, P: np.ndarray) -> Means:
        stored = np.einsum("cia,ca->ci", P, self.rows)
        values = (v[..., 0] for v in self._values(self._centres, stored[..., None]))
        return Means(stored, self._parts.of(stored), *values)

    def slopes(self, means: Means) -> np.ndarray:
        """The derivative of the admissible parts in the stored means."""
        return self._slopes(None, means.stored[..., None])[0][..., 0]

    def _expressions(self, stored: Expr) -> list[Expr]:
        physics, parts = self._terms.physics, self._terms.admissible(stored)
        tangent = physics.tangent(ufl.as_vector(parts[: physics.size]))
        return [ufl.as_vector(parts), physics.entropy.gradient(parts), tangent]

    @cached_property
    def _slopes(self) -> Kernel:
        def slopes(stored: Expr) -> list[Expr]:
            return [ufl.diff(ufl.as_vector(self._terms.admissible(stored)), stored)]

        return Kernel(slopes, (self._parts.species,))
