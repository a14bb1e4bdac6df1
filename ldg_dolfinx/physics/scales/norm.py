"""How large the error of a step is, for densities that may be tiny, absent or about to grow."""

import numpy as np

from ...base.parallel import total
from ...base.thresholds import FED, NEGLIGIBLE
from ...mesh.spaces.reductions import squares
from ..discretization import Discretization
from ..interfaces.state import History, State
from .scales import Scales

UNRESOLVED = (1e-2, 1e-2, 3e-2, 0.1, 0.3)
"""The weights of time errors, by their distance in cells from an unresolved cell. The error in
space is far larger there, and a front jolts the next few cells whenever it enters one."""

_BY_DISTANCE = np.append(UNRESOLVED, 1)
_ROUGH_POWER = 3
"""The square of an error gets the square of its weight, or this power if the species' A jumps.
Such a jump jolts its cell at each point of the quadrature, and those errors cancel."""

_APPEARING = 2
"""A species that grows by this factor within an instant counts as starting from nothing."""
_VANISHED = 1e-6
"""A species below this share of its largest size so far counts as having ended in nothing."""


class Norm:
    """Measures a change of the moments: by its L² norm relative to a state, in the worst species.

    All ranks call each method together.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._basis = discretization.basis
        self._volume = discretization.volume
        # With these weights, the sum of the squared moments is the mean square of the density.
        # A derived field has no error of its own.
        by_cell = 1 / (discretization.volumes * self._basis.constant**2 * self._volume)
        self._weights = np.outer(by_cell, ~discretization.equations.fields.derived)
        self._powers = np.where(discretization.rough.rows, _ROUGH_POWER, 2)

    def weights(self, state: State) -> np.ndarray:
        """Return the weights of the errors' squares, as (owned cell, species).

        They are lower near a front, so that what is only shifted within it counts little.
        """
        distances = state.front_distances
        if distances is None:
            return self._weights
        return self._weights * _BY_DISTANCE.take(distances.astype(int)) ** self._powers

    def of_errors(
        self,
        errors: np.ndarray,
        new: State,
        history: History,
        weights: np.ndarray,
        instant_from: np.ndarray | None,
    ) -> list[float]:
        """Return the relative size of each of several estimates of the error in a step to `new`.

        errors: moments, as (estimate, owned cell, species, basis function).
        weights: as the method `weights` gives them.
        instant_from: the moments before the step if it lasts but an instant, and else None.
        """
        errors = self._measured(errors)
        sizes = self._roots(self._measured(new.U), self._weights)
        norms = self._errors(errors, weights, new)
        if new.front_distances is not None:
            # An error in the mass counts in full, whatever the weights.
            masses = total(self._basis.comm, self._basis.masses(errors))
            norms = np.maximum(norms, np.abs(masses) / self._volume * ~new.scales.derived)
        norms = norms * self._counted(new)
        if instant_from is not None:
            # What starts from nothing or ends in it has the same relative error in the shortest
            # step, so it does not count.
            sizes_before = self._roots(self._measured(instant_from), self._weights)
            was_there = sizes < _APPEARING * sizes_before
            is_there = sizes > _VANISHED * history.record * new.scales.stored
            norms *= was_there & is_there
        relative = norms / np.maximum(sizes, self._floors(new, history))
        return relative.max(axis=1).tolist()

    def of_change(
        self, change: np.ndarray, new: State, history: History, *, minorities: bool = False
    ) -> float:
        """Return the relative size of a `change` of the moments, as a test for a steady state.

        What has died out counts as gone. With `minorities`, the change is also measured against
        each cell's `levels`.
        """
        norms, sizes = self._roots(np.array([change, new.U]), self._weights)
        record = history.record
        if minorities:
            local_weights = self._weights / self.levels(new.U, new.scales) ** 2
            norms = np.maximum(norms, self._roots(change, local_weights))
            record = np.maximum(record, new.peaks)
        floors = np.maximum(NEGLIGIBLE * record, FED * new.scales.fed(new.time))
        return float((norms / np.maximum(sizes, floors)).max())

    def _roots(self, moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the root of the weighted sum of squares over all ranks, as (…, species)."""
        return np.sqrt(total(self._basis.comm, squares(moments, weights)))

    # What an effect's own norm may change.

    def levels(self, U: np.ndarray, scales: Scales) -> np.ndarray | float:
        """Return the share of the peak that errors are compared with, by cell and species."""
        return 1.0

    def further_sizes(self, state: State) -> np.ndarray:
        """Return the norms of what it measures besides the densities, for `History.norm_record`."""
        return np.zeros(0)

    def _measured(self, moments: np.ndarray) -> np.ndarray:
        """Convert moments to those of the quantities whose errors count."""
        return moments

    def _errors(self, errors: np.ndarray, weights: np.ndarray, new: State) -> np.ndarray:
        """Return the absolute norms of the errors, as (estimate, species)."""
        return self._roots(errors, weights)

    def _counted(self, new: State) -> np.ndarray | float:
        """Return 1 for each species whose error counts in this step, and 0 for any other."""
        return 1.0

    def _floors(self, new: State, history: History) -> np.ndarray:
        """Return the norm of each species below which its errors count as absolute ones."""
        return np.maximum(NEGLIGIBLE * new.scales.density, FED * new.scales.fed(new.time))
