"""The share of the error that a pass leaves of the pass before, by what both estimate on their own.

A pass has several measures of its error. The one that falls most slowly counts, among those that
can have caused the distance between the two.
"""

from dataclasses import dataclass

from .reading import is_flux, is_probe
from .request import Level
from .survey import Findings

USUAL_BY_STEPS = 0.5
"""The error that the time steps cause as a rule, over their tolerance."""
_LEAST_BY_STEPS, _MOST_BY_STEPS = 0.01, 2.0
"""The range of the same, unless the problem amplifies it."""
_IN_TOLERANCE = 2 / 3
"""The power of the tolerance with which the error of a formula of order 2 falls."""
_UNEXPLAINED = 2.0
"""A distance of so many times a pass's own estimate has built up over time. It may stem from an
early layer, and then falls as slowly as the estimate of the drift."""
_MOSTLY_DRIFT = 20.0
"""The same holds if the drift is so many times that estimate. A sharp front alone gives 10."""
_SLOWEST_DRIFT = 0.6
"""The drift's estimate does not fall at all where a density jumps, so it counts only up to this."""
_PLAUSIBLE = 30.0
"""At a sharp front, the estimate for the fluxes is large and does not fall. It then counts only if
it is within this factor of the distance."""
_UNRESOLVED = 1.0
"""With such an estimate for the fluxes, their error spoils all other quantities too."""
_OF_FLUXES = 0.75
"""A flux's error falls with at least this power of its estimate, as measured at an electrode."""
_REFUTED = 3.0
"""That estimate is passed over if the distances have fallen so many times faster than foreseen."""


@dataclass(frozen=True)
class Pair:
    """Two passes in a row, and their `distance` in the quantity of this `name`.

    observed: that distance over the one before it, if there was one.
    foreseen: what their own estimates had made of that ratio.
    """

    before: Findings
    now: Findings
    tolerance_before: float
    level: Level
    distance: float
    name: str
    observed: float | None
    foreseen: float

    @property
    def amplification(self) -> float:
        """The distance, over what the earlier pass made of its own error."""
        return self.distance / (self.before.own(of_flux=is_flux(self.name)) + self.tolerance_before)

    def likely(self) -> float:
        return self._at_probes() or self._overall()

    def _overall(self) -> float:
        by_steps = USUAL_BY_STEPS * max(self.amplification, 1)
        return max(self._by_densities(by_steps), self._by_energy(), self._at_singular_points())

    def largest(self) -> float:
        """The steps' part in the error is not known, and they may fall faster or more slowly."""
        most = _MOST_BY_STEPS * max(self.amplification, 1)
        by_densities = max(self._by_densities(_LEAST_BY_STEPS), self._by_densities(most))
        return max(self.likely(), self._overall(), by_densities, self._by_drift(), self._by_steps())

    def _by_densities(self, by_steps: float) -> float:
        """If the steps cause an error of so many times their tolerance."""
        now = self.now.error + by_steps * self.level.tolerance
        return now / (self.before.error + by_steps * self.tolerance_before)

    def _by_steps(self) -> float:
        """It is 0 unless the steps' errors are the larger ones, and have added up."""
        if self.before.error > self.tolerance_before or self.amplification < _UNEXPLAINED:
            return 0.0
        return (self.level.tolerance / self.tolerance_before) ** _IN_TOLERANCE

    def _by_drift(self) -> float:
        """It is 0 unless the error stems from earlier times."""
        before, now = self.before, self.now
        is_unexplained = self.distance > _UNEXPLAINED * before.error
        may_be_hidden = now.drift > _MOSTLY_DRIFT * now.error
        if not (is_unexplained or may_be_hidden) or before.drift <= self.distance / _UNEXPLAINED:
            return 0.0
        return min(now.drift / before.drift, self.observed or 1.0, _SLOWEST_DRIFT)

    def _by_energy(self) -> float:
        """The estimate for the fluxes comes from the error in the energy, which shows a singular
        point long before the densities do. It is 0 unless that can have caused the distance."""
        before, now = self.before.of_fluxes, self.now.of_fluxes
        at_front = self.before.sharp or self.now.sharp or self.now.rough
        too_large = at_front and before > _PLAUSIBLE * self.distance
        too_small = before <= self.distance / _PLAUSIBLE**2
        is_refuted = self.observed is not None and self.observed < self.foreseen / _REFUTED
        if too_large or too_small or is_refuted or not (is_flux(self.name) or now > _UNRESOLVED):
            return 0.0
        return (now / before) ** _OF_FLUXES

    def _at_probes(self) -> float:
        """It is 0 unless the error in a probe's own cell can have caused the distance."""
        is_local = is_probe(self.name) and 0 < self.distance < _UNEXPLAINED * self.before.at_probes
        return self.now.at_probes / self.before.at_probes if is_local else 0.0

    def _at_singular_points(self) -> float:
        expectation = self.level.expectation
        return expectation.at_points if expectation and is_flux(self.name) else 0.0
