"""The share r of the error that a pass leaves of the pass before, by their own estimates.

A pass has several measures of its error. The one that falls most slowly counts, among those that
can have caused the distance between the two. The *drift* is the error that has built up over time,
and "the steps" are those in time.
"""

from dataclasses import dataclass

from .reading import is_flux, is_probe
from .request import Level
from .survey import Findings

USUAL_BY_STEPS = 0.5
"""The error that the time steps cause as a rule, over their tolerance."""
_LEAST_BY_STEPS, _MOST_BY_STEPS = 0.01, 2.0
"""The range of the same, unless the problem amplifies it."""
_POWER_OF_TOLERANCE = 2 / 3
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
_UNRESOLVED_FLUXES = 1.0
"""With a larger estimate for the fluxes, their error spoils all other quantities too."""
_POWER_OF_FLUXES = 0.75
"""A flux's error falls with at least this power of its estimate, as measured at an electrode."""
_REFUTED = 3.0
"""That estimate is passed over if the distances have fallen so many times faster than foreseen."""


@dataclass(frozen=True)
class PassPair:
    """Two passes in a row, and their relative `distance` in the quantity of this `name`.

    Each method `_by_…` gives the ratio r by one measure of the error.

    before, now: what the earlier and the later pass have found of their own errors.
    tolerance_before: the earlier pass's tolerance in time.
    level: that of the later pass.
    observed: the distance over the one before it, if there was one.
    foreseen: the ratio r that the own estimates gave for the pair before this one, or 0.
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
        """The distance, over the earlier pass's own estimate of its error."""
        in_space = self.before.error_in_space(of_flux=is_flux(self.name))
        return self.distance / (in_space + self.tolerance_before)

    def likely_ratio(self) -> float:
        """The ratio if the time steps cause their usual error. A probe's own cell comes first."""
        return self._by_probes() or self._by_whole_mesh()

    def largest_ratio(self) -> float:
        """The largest ratio that any measure gives.

        The steps' part in the error is not known, and it may fall faster or more slowly than the
        rest. So both ends of its range are tried.
        """
        return max(
            self.likely_ratio(),
            self._by_whole_mesh(),
            self._by_densities(_LEAST_BY_STEPS),
            self._by_densities(_MOST_BY_STEPS * max(self.amplification, 1)),
            self._by_drift(),
            self._by_steps(),
        )

    def _by_whole_mesh(self) -> float:
        """The largest ratio by the densities, the energy and the singular points."""
        by_densities = self._by_densities(USUAL_BY_STEPS * max(self.amplification, 1))
        return max(by_densities, self._by_energy(), self._by_singular_points())

    def _by_densities(self, error_per_tolerance: float) -> float:
        """The ratio of the densities' errors, if the steps add so many times their tolerance."""
        now = self.now.error + error_per_tolerance * self.level.tolerance
        before = self.before.error + error_per_tolerance * self.tolerance_before
        return now / before

    def _by_steps(self) -> float:
        """The ratio of the steps' errors if those are the larger ones and have added up, or 0."""
        if self.before.error > self.tolerance_before or self.amplification < _UNEXPLAINED:
            return 0.0
        return (self.level.tolerance / self.tolerance_before) ** _POWER_OF_TOLERANCE

    def _by_drift(self) -> float:
        """The ratio of the errors that have built up, or 0 unless the distance stems from those."""
        before, now = self.before, self.now
        is_unexplained = self.distance > _UNEXPLAINED * before.error
        may_be_hidden = now.drift > _MOSTLY_DRIFT * now.error
        is_too_small = before.drift <= self.distance / _UNEXPLAINED
        if not (is_unexplained or may_be_hidden) or is_too_small:
            return 0.0
        return min(now.drift / before.drift, self.observed or 1.0, _SLOWEST_DRIFT)

    def _by_energy(self) -> float:
        """The ratio by the estimates for the fluxes, or 0 unless they can explain the distance.

        They come from the error in the energy, which shows a singular point long before the
        densities do.
        """
        before, now = self.before.of_fluxes, self.now.of_fluxes
        is_relevant = is_flux(self.name) or now > _UNRESOLVED_FLUXES
        at_front = self.before.sharp or self.now.sharp or self.now.rough
        is_too_large = at_front and before > _PLAUSIBLE * self.distance
        is_too_small = before <= self.distance / _PLAUSIBLE**2
        is_refuted = self.observed is not None and self.observed < self.foreseen / _REFUTED
        if is_too_large or is_too_small or is_refuted or not is_relevant:
            return 0.0
        return (now / before) ** _POWER_OF_FLUXES

    def _by_probes(self) -> float:
        """The ratio of the errors in the probes' cells, or 0 unless they explain the distance."""
        is_local = is_probe(self.name) and 0 < self.distance < _UNEXPLAINED * self.before.at_probes
        return self.now.at_probes / self.before.at_probes if is_local else 0.0

    def _by_singular_points(self) -> float:
        """For a flux, the share of their error that was to be left at singular points, or 0."""
        expectation = self.level.expectation
        return expectation.at_points if expectation and is_flux(self.name) else 0.0
