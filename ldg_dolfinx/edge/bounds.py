"""Telling a step whose densities only rest on the edge from one that pushes them beyond it."""

import numpy as np

from ..discrete.basis import Basis
from ..discrete.scales import Scales
from ..parallel import total
from ..systems.scheme import Evaluation
from .constants import EPSILON, NOISE, SHARE
from .parts import Parts
from .scheme import EdgeEvaluation, EdgeScheme

_UNDERFLOW = -np.log(np.finfo(float).tiny)


class Bounds:
    """Each method gives the index of a species that is out of its bounds, or None."""

    def __init__(self, basis: Basis, volumes: np.ndarray, parts: Parts) -> None:
        self._basis, self._volumes, self._parts = basis, volumes, parts
        self._volume = float(total(basis.comm, volumes.sum()))

    def means(self, U: np.ndarray) -> np.ndarray:
        """The parts of each cell's mean."""
        return self._parts.of(self._basis.integrals(U) / self._volumes[:, None])

    def shortfall(self, U: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """By part, the mass that the cells' means lack to be admissible, relative to its size."""
        return self._shares(self._volumes @ np.maximum(-self.means(U), 0), sizes)

    def forced(self, scheme: EdgeScheme, found: EdgeEvaluation, tau: float) -> int | None:
        """By data that go on draining an empty cell, which the barrier would hide by refilling."""
        basis, parts, sizes = self._basis, self._parts, scheme.scales.density
        if not total(basis.comm, len(found.demands.cells)):
            return None
        means = found.means.parts[: basis.owned]
        gains = scheme.forcing(found.P[: basis.owned], found.production, means[:, : parts.species])
        losses = -tau * gains @ parts.slopes.T
        held = np.maximum(means, NOISE * parts.sizes(sizes)) * self._volumes[:, None]
        suspect = (means < SHARE * parts.sizes(sizes)) & parts.bounded & (losses > 0)
        drawing = np.zeros(found.means.parts.shape)
        drawing[found.demands.cells[:, 0], found.demands.parts] = 1
        suspect &= (basis.sum_ghosts(drawing) > 0) & (losses > SHARE * held)
        if not total(basis.comm, suspect.any()):
            return None
        emptied = found.P[: basis.owned].copy()
        cells = suspect.any(axis=1)
        removed = np.einsum("cj,cji->ci", (suspect * means)[cells], parts.directions(means[cells]))
        emptied[cells] = 0
        emptied[cells, :, 0] = (means[cells, : parts.species] - removed) / basis.constant
        gains = scheme.forcing(
            emptied, scheme.evaluate(emptied).production, emptied[..., 0] * basis.constant
        )
        losses = -tau * gains @ parts.slopes.T
        return self.worst(self._shares(np.maximum(losses * suspect, 0).sum(axis=0), sizes), NOISE)

    def forced_with_epsilon(self, scales: Scales, found: Evaluation) -> int | None:
        """The same in the paper's scheme, where ε hides it and the density underflows."""
        w = found.W[..., 0] * self._basis.constant / scales.w
        outward = np.sign(w) * self._basis.integrals(found.production + found.inflow)
        rates = np.where(np.abs(w) > _UNDERFLOW, outward.clip(0), 0).sum(axis=0)
        masses = np.pad(rates * scales.diffusion_times, (0, len(self._parts.room)))
        return self.worst(self._shares(masses, scales.density), EPSILON)

    def worst(self, shares: np.ndarray, allowed: float) -> int | None:
        part, parts = int(shares.argmax()), self._parts
        if not shares[part] > allowed:
            return None
        return part if part < parts.species else int(np.abs(parts.slopes[part]).argmax())

    def _shares(self, masses: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        parts = self._parts
        return total(self._basis.comm, masses) * parts.bounded / parts.sizes(sizes) / self._volume
