"""How large an error is, with fields and their minorities."""

import numpy as np

from ...base.parallel import any_rank
from ...base.thresholds import ABSENT, TRACE
from ..discretization import Discretization
from ..interfaces.state import History, State
from ..scales.norm import UNRESOLVED, Norm
from ..scales.scales import Scales
from .depletion import Depletion

_CHARGE_FLOOR = 1e-6
"""The error of a net charge counts against this share of all charge at least, whatever its sign."""


class FieldNorm(Norm):
    """Measures the steps' errors in the densities, minorities included, and in the net charges."""

    def __init__(self, discretization: Discretization, depletion: Depletion) -> None:
        super().__init__(discretization)
        self._depletion = depletion
        self._fields = discretization.equations.fields

    def levels(self, U: np.ndarray, scales: Scales) -> np.ndarray:
        return self._depletion.levels(U, scales)

    def further_sizes(self, state: State) -> np.ndarray:
        """Return the norm of each field's charge."""
        return self._roots(self._measured(state.U), self._weights)[self._fields.first :]

    def _measured(self, moments: np.ndarray) -> np.ndarray:
        """Replace each field by the species' charge, in moments (…, component, basis function).

        The field itself may jump, and magnifies noise. And a thin layer hardly counts in a density,
        but it is all of the charge.
        """
        of_species = moments[..., : self._fields.first, :]
        return np.concatenate([of_species, self._fields.charges @ moments], axis=-2)

    def _errors(self, errors: np.ndarray, weights: np.ndarray, new: State) -> np.ndarray:
        """Take the norms of the errors, with a minority's relative to its own level."""
        # Ahead of a front into a vacuum there is no minority, only the scheme's own tail.
        has_no_vacuum = (new.lowest > TRACE * new.scales.density) | (new.front_distances is None)
        levels = np.where(has_no_vacuum, self.levels(new.U, new.scales), 1)
        return self._roots(errors, weights / levels**2)

    def _counted(self, new: State) -> np.ndarray | float:
        """Say by component whether its error counts. A charge's does not while there is a front.

        At a front the charge is the difference of two unresolved densities.
        """
        distances = new.front_distances
        has_front = distances is not None and (distances < len(UNRESOLVED)).any()
        return new.scales.stored if any_rank(self._basis.comm, has_front) else 1.0

    def _floors(self, new: State, history: History) -> np.ndarray:
        """Return the least sizes that the errors are compared with, by component.

        A charge may pass through zero, so its errors count against its largest norm so far.
        """
        floors = super()._floors(new, history)
        all_charge = np.abs(self._fields.charges) @ new.scales.density
        least = _CHARGE_FLOOR * all_charge + ABSENT
        floors[self._fields.first :] = np.maximum(history.norm_record, least)
        return floors
