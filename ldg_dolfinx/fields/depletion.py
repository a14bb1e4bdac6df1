"""Minority carriers: densities that a field keeps tiny, and that may yet carry the current."""

import numpy as np

from ..discrete.basis import Basis
from ..discrete.scales import Scales
from ..forms.physics import Physics
from ..parallel import largest

_DEEPEST = 1e-22
"""Of a species' size: room for the minority in silicon, and far above what does not react."""
_MINORITY = 30.0
"""A density below the peak over this is a minority, whose relative error may be so much larger."""


class Depletion:
    """Errors count relative to each cell's own density, as far down as the fields can push it."""

    def __init__(self, physics: Physics, basis: Basis, volumes: np.ndarray) -> None:
        self._basis, self._volumes = basis, volumes[:, None]
        self._felt = np.abs(physics.fields.drive - np.eye(physics.size))
        self._felt *= physics.bounded[: physics.size, None]
        self._felt[:, physics.fields.first :] *= (
            physics.fields.strengths > 0
        )  # no junction attracts

    def levels(self, U: np.ndarray, scales: Scales) -> np.ndarray:
        """By cell and component, the share of the peak that its errors are compared with."""
        means = self._basis.integrals(U) / self._volumes
        ends = largest(self._basis.comm, np.max([-means, means], axis=1, initial=-np.inf))
        floors = np.exp(-self._felt @ ends.sum(axis=0) / scales.w).clip(_DEEPEST)
        shares = np.abs(means) / np.maximum(ends.max(axis=0), 1e-300)
        return np.minimum(_MINORITY * np.maximum(shares, floors), 1)
