"""Minority carriers: densities that a field keeps tiny, and that may yet carry the current."""

import numpy as np

from ...base.parallel import largest
from ...base.thresholds import NEGLIGIBLE
from ..discretization import Discretization
from ..scales.scales import Scales

MINORITY = 30.0
"""A density below the peak over this is a minority, whose relative error may be so much larger."""
DEEPEST = 1e-22
"""Of a species' size: room for the minority in silicon, and far above what does not react."""


class Depletion:
    """Errors count relative to each cell's own density, as far down as the fields can push it."""

    def __init__(self, discretization: Discretization) -> None:
        equations = discretization.equations
        self._basis, self._volumes = discretization.basis, discretization.volumes[:, None]
        self._felt = np.abs(equations.fields.drive - np.eye(equations.size))
        self._felt *= equations.bounded[: equations.size, None]
        # No junction attracts.
        self._felt[:, equations.fields.first :] *= equations.fields.strengths > 0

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
