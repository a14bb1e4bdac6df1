"""How large an error is, for densities that may be tiny, absent or about to grow."""

from collections.abc import Callable

import numpy as np

from ..data.timeline import SAME
from ..discrete.basis import Basis
from ..parallel import largest, total
from ..stepping.state import State
from .constants import FED, HYSTERESIS, INSTANT, NEGLIGIBLE, UNRESOLVED
from .scheme import EdgeEvaluation
from .sizes import Sizes


class Norm:
    """The largest L² norm of a change of the moments among the species, relative to a state."""

    def __init__(
        self,
        basis: Basis,
        volumes: np.ndarray,
        sizes: Sizes,
        unresolved: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._basis, self._sizes, self._unresolved = basis, sizes, unresolved
        self._volume = total(basis.comm, volumes.sum())
        self._weights = 1 / (volumes * basis.constant**2 * self._volume)

    def start(self, old: State, scale: float) -> None:
        """A step begins. `scale` is the time since the data last switched, or a stand-in."""
        self._old, self._instant = old, max(INSTANT * scale, 10 * SAME * old.time)

    def of_error(self, error: np.ndarray, new: State) -> float:
        scales = self._sizes.scales
        changed, size = self._roots(error, new.U)
        if new.edge:
            # What is only shifted within a front counts little. The mass counts in full.
            weights = np.where(self._unresolved(new.W), UNRESOLVED, 1)[..., None]
            mass = np.abs(total(self._basis.comm, self._basis.masses(error))) / self._volume
            changed = np.maximum(self._roots(error * weights)[0], mass)
        floor = np.maximum(NEGLIGIBLE * scales.density, FED * scales.fed(new.time))
        # What starts from nothing or ends in it has the same relative error in the shortest step.
        if new.time - self._old.time <= self._instant:
            changed *= (size < 2 * self._roots(self._old.U)[0]) & (size > FED * self._sizes.record)
        return float((changed / np.maximum(size, floor)).max())

    def of_change(self, change: np.ndarray, new: State) -> float:
        """For steady states, in which what has died out counts as gone."""
        sizes = self._sizes
        changed, size = self._roots(change, new.U)
        floor = np.maximum(NEGLIGIBLE * sizes.record, FED * sizes.scales.fed(new.time))
        return float((changed / np.maximum(size, floor)).max())

    def _roots(self, *moments: np.ndarray) -> np.ndarray:
        squares = [np.einsum("cia,cia,c->i", U, U, self._weights) for U in moments]
        return np.sqrt(total(self._basis.comm, squares))


def unseen_growth(
    basis: Basis, new: EdgeEvaluation, before: np.ndarray, bounds: np.ndarray, dt: float
) -> float:
    """The fastest rate at which reactions multiply a part that the norm hardly sees.

    Such a part sets the speed of an invasion. `before` are the cells' parts one step of `dt` ago,
    and `bounds` each part's trace and size.
    """
    parts, (traces, sizes) = new.means.parts[: basis.owned], bounds
    small = (before > traces) & (parts > before) & (parts < sizes / HYSTERESIS)
    cells = np.flatnonzero(small.any(axis=1))
    tangent = new.means.tangent[cells]
    present = np.abs(parts[cells, : tangent.shape[1]]) > traces[: tangent.shape[1]]
    tangent = tangent * present[:, None] * present[..., None]
    # Only a positive entry on the diagonal or a cycle of feeding can multiply anything.
    links = np.abs(tangent) > 0
    cycles = (np.linalg.matrix_power(links & ~np.eye(len(links.T), dtype=bool), len(links.T))).any(
        (1, 2)
    )
    rates = np.einsum("cii->ci", tangent).max(axis=1, initial=0)
    rates[cycles] = np.linalg.eigvals(tangent[cycles]).real.max(axis=1, initial=0)
    observed = np.log(np.where(small, parts / before, 1)[cells]).max(axis=1) / dt
    return float(largest(basis.comm, np.minimum(rates, observed).max(initial=0)))
