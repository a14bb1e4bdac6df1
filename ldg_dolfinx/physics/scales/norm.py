"""How large an error is, for densities that may be tiny, absent or about to grow."""

import numpy as np

from ...base.parallel import total
from ...base.thresholds import FED, NEGLIGIBLE
from ...mesh.spaces.reductions import squares
from ..discretization import Discretization
from ..interfaces.state import History, State
from .scales import Scales

UNRESOLVED = (1e-2, 1e-2, 3e-2, 0.1, 0.3)
"""The weights of time errors, by their distance from an unresolved cell. The error in space is far
larger there, and a front jolts the next few cells whenever it enters one."""

_BY_DISTANCE = np.append(UNRESOLVED, 1)


class Norm:
    """The largest L² norm of a change of the moments among the species, relative to a state."""

    def __init__(self, discretization: Discretization) -> None:
        self._basis = discretization.basis
        self._volume = discretization.volume
        weights = 1 / (discretization.volumes * self._basis.constant**2 * self._volume)
        # A jump of A jolts its cell at each point of the quadrature, and such errors cancel.
        self._powers = np.where(discretization.rough.rows, 3, 2)
        self._weights = np.outer(weights, np.ones(discretization.equations.size))

    def weights(self, state: State) -> np.ndarray:
        """Of the errors' squares, by cell and species. What is only shifted within a front counts
        little."""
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
        """For several estimates of the error in a step to `new`.

        If the step lasts but an instant, `instant_from` has the moments before it.
        """
        errors, size = self._measured(errors), self._roots(self._measured(new.U), self._weights)
        changed = self._errors(errors, weights, new)
        if new.front_distances is not None:  # the mass counts in full, whatever the weights
            masses = total(self._basis.comm, self._basis.masses(errors))
            changed = np.maximum(changed, np.abs(masses) / self._volume)
        changed = changed * self._counted(new)
        # What starts from nothing or ends in it has the same relative error in the shortest step.
        if instant_from is not None:
            before = self._roots(self._measured(instant_from), self._weights)
            changed *= (size < 2 * before) & (size > FED * history.record * new.scales.stored)
        relative = changed / np.maximum(size, self._floors(new, history))
        return relative.max(axis=1).tolist()

    def of_change(
        self, change: np.ndarray, new: State, history: History, *, minorities: bool = False
    ) -> float:
        """For steady states, in which what has died out counts as gone."""
        changed, size = self._roots(np.array([change, new.U]), self._weights)
        if minorities:
            changed = np.maximum(
                changed, self._roots(change, self._weights / self.levels(new.U, new.scales) ** 2)
            )
        record = np.maximum(history.record, new.peaks) if minorities else history.record
        floor = np.maximum(NEGLIGIBLE * record, FED * new.scales.fed(new.time))
        return float((changed / np.maximum(size, floor)).max())

    def _roots(self, moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(total(self._basis.comm, squares(moments, weights)))

    # What an effect's own norm may change.

    def levels(self, U: np.ndarray, scales: Scales) -> np.ndarray | float:
        """By cell and component, the share of the peak that its errors are compared with."""
        return 1.0

    def further_sizes(self, state: State) -> np.ndarray:
        """The norms of what it measures besides the densities. A history has their record."""
        return np.zeros(0)

    def _measured(self, moments: np.ndarray) -> np.ndarray:
        return moments

    def _errors(self, errors: np.ndarray, weights: np.ndarray, new: State) -> np.ndarray:
        return self._roots(errors, weights)

    def _counted(self, new: State) -> np.ndarray | float:
        return 1.0

    def _floors(self, new: State, history: History) -> np.ndarray:
        return np.maximum(NEGLIGIBLE * new.scales.density, FED * new.scales.fed(new.time))
