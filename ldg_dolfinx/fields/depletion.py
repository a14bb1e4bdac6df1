"""Minority carriers: densities that a field keeps tiny, and that may yet carry the current."""

import numpy as np

from ..constants import DEEPEST, MINORITY, NEGLIGIBLE
from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..parallel import largest


class Depletion:
    """Errors count relative to each cell's own density, as far down as the fields can push it."""

    def __init__(self, discretization: Discretization) -> None:
        physics = discretization.physics
        self._basis, self._volumes = discretization.basis, discretization.volumes[:, None]
        self._felt = np.abs(physics.fields.drive - np.eye(physics.size))
        self._felt *= physics.bounded[: physics.size, None]
        # No junction attracts.
        self._felt[:, physics.fields.first :] *= physics.fields.strengths > 0

    def levels(self, U: np.ndarray, scales: Scales) -> np.ndarray:
        """By cell and component, the share of the peak that its errors are compared with."""
        means = self._basis.integrals(U) / self._volumes
        ends = largest(self._basis.comm, np.max([-means, means], axis=1, initial=-np.inf))
        floors = np.exp(-self._felt @ ends.sum(axis=0) / scales.w).clip(DEEPEST)
        # A mean that was mended to zero is round-off beside the polynomial's other moments.
        spreads = np.abs(U).max(axis=2) / (self._basis.constant * self._volumes)
        shares = np.maximum(np.abs(means), NEGLIGIBLE * spreads) / np.maximum(
            ends.max(axis=0), 1e-300
        )
        return np.minimum(MINORITY * np.maximum(shares, floors), 1)
