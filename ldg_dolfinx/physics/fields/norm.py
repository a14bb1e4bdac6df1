"""How large an error is, with fields and their minorities."""

import numpy as np

from ...base.parallel import any_rank
from ...base.thresholds import ABSENT, FED, TRACE
from ..discretization import Discretization
from ..interfaces.state import History, State
from ..scales.norm import UNRESOLVED, Norm
from ..scales.scales import Scales
from .depletion import Depletion


class FieldNorm(Norm):
    def __init__(self, discretization: Discretization, depletion: Depletion) -> None:
        super().__init__(discretization)
        self._depletion, self._fields = depletion, discretization.equations.fields

    def levels(self, U: np.ndarray, scales: Scales) -> np.ndarray:
        return self._depletion.levels(U, scales)

    def further_sizes(self, state: State) -> np.ndarray:
        """The norm of each field's charge."""
        return self._roots(self._measured(state.U), self._weights)[self._fields.first :]

    def _measured(self, moments: np.ndarray) -> np.ndarray:
        """The species' charge stands for each field, which itself may jump and magnifies noise.

        A thin layer hardly counts in a density, but it is all of the charge.
        """
        return np.concatenate(
            [moments[..., : self._fields.first, :], self._fields.charges @ moments], axis=-2
        )

    def _errors(self, errors: np.ndarray, weights: np.ndarray, new: State) -> np.ndarray:
        # Ahead of a front into a vacuum there is no minority, only the scheme's own tail.
        inhabited = (new.lowest > TRACE * new.scales.density) | (new.front_distances is None)
        return self._roots(
            errors, weights / np.where(inhabited, self.levels(new.U, new.scales), 1) ** 2
        )

    def _counted(self, new: State) -> np.ndarray | float:
        """At a front the charge is the difference of two unresolved densities."""
        distances = new.front_distances
        near = distances is not None and (distances < len(UNRESOLVED)).any()
        return new.scales.stored if any_rank(self._basis.comm, near) else 1.0

    def _floors(self, new: State, history: History) -> np.ndarray:
        """A charge may pass through zero, so errors count against the largest so far."""
        floors = super()._floors(new, history)
        whole = np.abs(self._fields.charges) @ new.scales.density
        floors[self._fields.first :] = np.maximum(history.norm_record, FED * whole + ABSENT)
        return floors
