"""What acts within a cell on the part of P that u(w) does not show."""

import numpy as np

from ..discrete.basis import Basis
from ..systems.scheme import Blocks, Scaling
from .constants import FADING
from .means import Means
from .parts import Parts


class LocalTerms:
    """Reactions act on the relaxation R, and a sink along its tangent on a mean beyond the edge.

    R also fades by itself. `mass` is each cell's ∫ωφφ. `steep` lists the cells where R is not 0.

    tangent: ∂f/∂ρ by cell, as it was before the step.
    flattening: the rate, by cell and species, at which P decays to its mean, or None.
    """

    def __init__(self, basis: Basis, parts: Parts, mass: np.ndarray) -> None:
        self._constant, self._parts, self._mass = basis.constant, parts, mass
        self.tangent = np.zeros((basis.owned, parts.species, parts.species))
        self.flattening: np.ndarray | None = None

    def rescale(self, rates: np.ndarray, traces: np.ndarray) -> None:
        """`rates` are those of diffusion across a cell, by cell and species."""
        self._fading, self._traces = FADING * rates, traces
        for members in self._parts.shares != 0:  # or the complement's would not fade
            self._fading[:, members] = self._fading[:, members].max(axis=1, keepdims=True)

    def production(self, R: np.ndarray, steep: np.ndarray, means: Means) -> np.ndarray:
        production = np.zeros(R.shape)
        traces = self._traces[: R.shape[1], None] * self._mass[steep, :1, :1]
        production[steep] = self.tangent[steep] @ (R[steep] * (np.abs(R[steep]) > traces))
        beyond = np.minimum(means.stored_parts[: len(R)] + self._traces, 0) * self._parts.bounded
        cells = np.flatnonzero(beyond.any(axis=1))
        if len(cells):
            rates = np.einsum("cj,cji->ci", beyond[cells], self._restoring(means, cells))
            production[cells] += rates[..., None] * self._mass[cells, :1] / self._constant
        return production

    def damping(self, P: np.ndarray, R: np.ndarray) -> np.ndarray:
        """A loss that keeps each cell's mass."""
        loss = self._fading[..., None] * R
        if self.flattening is not None:
            loss += self.flattening[..., None] * P @ self._without_mean(slice(None))
        return loss

    def add_jacobian(
        self, dR: np.ndarray, steep: np.ndarray, means: Means, scaling: Scaling, blocks: Blocks
    ) -> None:
        def add(cells: np.ndarray, values: np.ndarray) -> None:
            blocks.add(cells[:, None], cells[:, None], scaling.of(values))

        owned, identity = len(self._mass), np.eye(self._parts.species)
        if len(steep):
            rates = self._fading[steep, None] * identity - self.tangent[steep]
            add(steep, np.einsum("cil,clajb->ciajb", rates, dR))
        # Among traces too, or Newton's method would step over the sink that lies just above them.
        empty = (means.stored_parts[:owned] < 2 * self._traces) & self._parts.bounded
        cells = np.flatnonzero(empty.any(axis=1) & means.tangent[:owned].any(axis=(1, 2)))
        if len(cells):
            rates = (self._restoring(means, cells) * empty[cells, :, None]).mT @ self._parts.slopes
            row = self._mass[cells, 0]
            add(cells, -np.einsum("cij,ca,cb->ciajb", rates, row, row / row[:, :1]))
        if self.flattening is not None:
            cells = np.flatnonzero(self.flattening.any(axis=1))
            factors = self.flattening[cells], identity, self._without_mean(cells)
            add(cells, np.einsum("ci,ij,cab->ciajb", *factors))

    def _without_mean(self, cells: np.ndarray | slice) -> np.ndarray:
        M = self._mass[cells]
        matrix = M - M[:, :, :1] * M[:, :1] / M[:, :1, :1]
        matrix[:, 0] = matrix[:, :, 0] = 0
        return matrix

    def _restoring(self, means: Means, cells: np.ndarray) -> np.ndarray:
        """How f changes with each part, as (cell, part, species), if that drains the part."""
        responses = self._parts.directions(means.parts[cells]) @ means.tangent[cells].mT
        drains = np.einsum("cji,ji->cj", responses, self._parts.slopes) < 0
        return responses * (drains & self._parts.bounded)[..., None]
