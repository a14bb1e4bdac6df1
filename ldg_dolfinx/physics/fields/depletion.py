"""Minority carriers: densities that a field keeps tiny, and that may yet carry the current."""

import numpy as np

from ...base.parallel import largest
from ..discretization import Discretization
from ..scales.scales import Scales

_MINORITY = 30.0
"""A density below the peak over this is a minority, whose relative error may be so much larger."""
_DEEPEST = 1e-22
"""No density is followed below this share of its species' size.

That leaves room for the minority in silicon, and is far above the trace that does not react.
"""
_SHARE_OF_MOMENTS = 1e-3
"""A cell's density counts as at least this share of its largest moment, taken as a density.

A mean that was mended to zero is round-off beside the polynomial's other moments.
"""
_TINY = 1e-300
"""It stands in for the peak of a component that is 0 everywhere."""


class Depletion:
    """Lets errors count relative to each cell's own density, as far as the fields can lower it."""

    def __init__(self, discretization: Discretization) -> None:
        equations, fields = discretization.equations, discretization.equations.fields
        self._basis = discretization.basis
        self._volumes = discretization.volumes[:, None]
        # As (component, component): how far a unit of field j can lower the μ of species i. Only a
        # bounded species can be depleted, and only by a field that repels, as in a junction.
        self._couplings = np.abs(fields.couplings)
        self._couplings *= equations.bounded[: equations.size, None]
        self._couplings[:, fields.first :] *= fields.strengths > 0

    def levels(self, U: np.ndarray, scales: Scales) -> np.ndarray:
        """Return the share of the peak that errors are compared with, as (owned cell, component).

        It is 1 except for a minority. All ranks call it together.
        """
        basis = self._basis
        means = basis.integrals(U) / self._volumes
        # By component, the largest −mean and mean. Their sum is the range.
        extremes = largest(basis.comm, np.max([-means, means], axis=1, initial=-np.inf))
        # The fields' ranges explain densities down to these Boltzmann factors.
        floors = np.exp(-self._couplings @ extremes.sum(axis=0) / scales.w).clip(_DEEPEST)

        largest_moments = np.abs(U).max(axis=2) / (basis.constant * self._volumes)
        magnitudes = np.maximum(np.abs(means), _SHARE_OF_MOMENTS * largest_moments)
        shares = magnitudes / np.maximum(extremes.max(axis=0), _TINY)
        return np.minimum(_MINORITY * np.maximum(shares, floors), 1)
