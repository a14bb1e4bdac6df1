"""How large an error is, for densities that may be tiny, absent or about to grow."""

from collections.abc import Callable

import numpy as np

from ..data.timeline import SAME
from ..discrete.basis import Basis
from ..fields.depletion import Depletion
from ..parallel import largest, total
from ..stepping.state import State
from .constants import ABSENT, FED, HYSTERESIS, INSTANT, NEGLIGIBLE, TRACE, UNRESOLVED
from .scheme import EdgeEvaluation, EdgeScheme
from .sizes import Sizes


class Norm:
    """The largest L² norm of a change of the moments among the species, relative to a state."""

    def __init__(
        self,
        basis: Basis,
        volumes: np.ndarray,
        sizes: Sizes,
        distances: Callable[[np.ndarray, int], np.ndarray],
        depletion: Depletion | None,
        charges: np.ndarray,
    ) -> None:
        self._basis, self._sizes, self._distances = basis, sizes, distances
        self._depletion, self._charges, self._most_charge = depletion, charges, np.zeros(1)
        self._volume = total(basis.comm, volumes.sum())
        self._weighed: tuple[State, np.ndarray] | None = None
        self._weights = 1 / (volumes * basis.constant**2 * self._volume)

    def start(self, old: State, scale: float) -> None:
        """A step begins. `scale` is the time since the data last switched, or a stand-in."""
        self._old, self._instant = old, max(INSTANT * scale, 10 * SAME * old.time)

    def of_error(self, error: np.ndarray, new: State) -> float:
        scales, error = self._sizes.scales, self._with_charges(error)
        changed, size = self._roots(error, self._with_charges(new.U))
        if new.edge:
            # What is only shifted within a front counts little. The mass counts in full.
            if self._weighed is None or self._weighed[0] is not new:
                weights = np.append(UNRESOLVED, 1)[self._distances(new.W, len(UNRESOLVED))]
                self._weighed = new, weights[..., None]
            mass = np.abs(total(self._basis.comm, self._basis.masses(error))) / self._volume
            changed = np.maximum(self._roots(error * self._weighed[1])[0], mass)
        if self._depletion:
            weighted = error * self._weighed[1] if new.edge and self._weighed else error
            # Ahead of a front into a vacuum there is no minority, only the scheme's own tail.
            inhabited = new.lowest > TRACE * scales.density
            changed = np.maximum(changed, self._in_minority(weighted, new) * inhabited)
        floor = np.maximum(NEGLIGIBLE * scales.density, FED * scales.fed(new.time))
        if self._depletion:
            floor[~scales.stored] = self._least_charges()
            # At a front the charge is the difference of two unresolved densities.
            if new.edge and self._weighed and total(self._basis.comm, (self._weighed[1] < 1).any()):
                changed *= scales.stored
        # What starts from nothing or ends in it has the same relative error in the shortest step.
        if new.time - self._old.time <= self._instant:
            changed *= (size < 2 * self._roots(self._with_charges(self._old.U))[0]) & (
                size > FED * self._sizes.record * scales.stored
            )
        return float((changed / np.maximum(size, floor)).max())

    def of_change(self, change: np.ndarray, new: State, *, minority: bool = False) -> float:
        """For steady states, in which what has died out counts as gone."""
        sizes = self._sizes
        changed, size = self._roots(change, new.U)
        if self._depletion and minority:
            changed = np.maximum(changed, self._in_minority(change, new))
        floor = np.maximum(NEGLIGIBLE * sizes.record, FED * sizes.scales.fed(new.time))
        return float((changed / np.maximum(size, floor)).max())

    def _with_charges(self, U: np.ndarray) -> np.ndarray:
        """The species' charge stands for each field, which itself may jump and magnifies noise.

        A thin layer hardly counts in a density, but it is all of the charge.
        """
        if not len(self._charges):
            return U
        return np.concatenate([U[:, : -len(self._charges)], self._charges @ U], axis=1)

    def _least_charges(self) -> np.ndarray:
        """A charge may pass through zero, so errors count against the largest so far."""
        (charges,) = self._roots(self._charges @ self._old.U)
        self._most_charge = np.maximum(self._most_charge, charges)
        whole = np.abs(self._charges) @ self._sizes.scales.density
        return np.maximum(self._most_charge, FED * whole + ABSENT)

    def _in_minority(self, change: np.ndarray, new: State) -> np.ndarray:
        assert self._depletion
        levels = self._depletion.levels(new.U, self._sizes.scales)
        return self._roots(change / levels[..., None])[0]

    def _roots(self, *moments: np.ndarray) -> np.ndarray:
        squares = [self._weights @ np.einsum("cia,cia->ci", U, U) for U in moments]
        return np.sqrt(total(self._basis.comm, squares))


def unseen_growth(
    scheme: EdgeScheme, new: EdgeEvaluation, before: np.ndarray, bounds: np.ndarray, dt: float
) -> float:
    """The fastest rate at which reactions multiply a part that the norm hardly sees.

    Where it is resolved, such a part sets the speed of an invasion. `before` are the parts of the
    cells one step of `dt` ago, and `bounds` each part's trace and size.
    """
    basis = scheme.basis
    parts, (traces, sizes) = new.means.parts[: basis.owned], bounds
    small = (before > traces) & (parts > before) & (parts < sizes / HYSTERESIS)
    cells = np.flatnonzero(small.any(axis=1) & (scheme.distances(new.W, 2) > 1).any(axis=1))
    rates = new.means.growth(cells, traces)
    observed = np.log(np.where(small, parts / before, 1)[cells]).max(axis=1) / dt
    return float(largest(basis.comm, np.minimum(rates, observed).max(initial=0)))
