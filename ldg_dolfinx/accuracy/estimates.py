"""The error of a pass, from its distance to the pass before."""

import math
from dataclasses import replace

import numpy as np

from ..constants import HOPELESS
from .reading import FLUX, Reading
from .request import Level
from .storage import Estimate, Pass
from .survey import Findings

_RATIOS = 1 / 30, 0.98
"""The range that is believed for the error of a pass over that of the pass before."""
_ROUGH = 0.4
"""The least where a diffusivity jumps. Its fronts are of first order, whatever they look like."""
_BY_STEPS = 0.01, 0.5, 2.0
"""The error that the time steps cause, over their tolerance: at least, as a rule, and at most
unless the problem amplifies it."""
_BUILT_UP = 2.0
"""A distance of so many times a pass's own estimate has built up over time. It may stem from an
early layer, and then falls as slowly as the estimate of the drift."""
_MOSTLY_DRIFT = 20.0
"""The same holds if the drift is so many times that estimate. A sharp front alone gives 10."""
_SLOWEST_DRIFT = 0.6
"""That estimate does not fall at all where a density jumps, so it counts only up to this share."""
_CAUTION = 1.25
"""An estimate over the error that its assumptions would give."""
_TRUSTED = 0.65
"""The error is at least this share of what the pass estimates from its own jumps."""
_PLAUSIBLE = 30.0
"""At a sharp front, the error in the energy is large and does not fall. It then counts only if it
is within this factor of the distance."""
_REFUTED = 3.0
"""That estimate is passed over if the distances have fallen so many times faster."""
_UNRESOLVED = 1.0
"""With such an estimate for the fluxes, their error spoils all other quantities too."""
_OF_FLUXES = 0.75
"""A flux's error falls with at least this power of its estimate, as measured at an electrode."""
_SLOWEST = 0.2
"""The least order that is taken from three passes, over the order of their own estimates."""
_CREEPING = 0.6
"""Below this, the passes creep: their changes add up, and earlier estimates were too low."""
_CONVERGING = 0.7
"""If the distances fall by this share or faster, so do the errors, whatever a pass makes of them."""
_PATIENCE = 4
"""So many passes must halve the estimate."""


def estimate(
    last: Pass | None,
    level: Level,
    reading: Reading,
    gaps: dict[str, float],
    findings: Findings,
) -> Estimate:
    """`gaps` are the densities' distances in L¹. The fluxes converge at a pace of their own."""
    if not (last and last.reading):
        likely = findings.error + _BY_STEPS[1] * level.tolerance
        return Estimate(findings.error, likely, 0.0, "the densities")
    changes = gaps | reading.changes(last.reading)
    fluxes = [name for name in changes if name.startswith(FLUX)]
    found = []
    for names in filter(None, [changes.keys() - fluxes, fluxes]):
        worst = max(sorted(names), key=lambda name: abs(changes[name]))
        found.append(_of_quantity(worst, changes[worst], last, level, findings))
    largest = max(found, key=lambda one: one.safe)
    likely = max(one.likely for one in found)
    return replace(largest, likely=likely, apart=max(gaps.values()), parts=found)


def _of_quantity(
    name: str, change: float, last: Pass, level: Level, findings: Findings
) -> Estimate:
    """If this pass leaves the share r of the error, a distance d puts the error of the pass before
    between d / (1 + r) and d / (1 − r). Within that range, its earlier estimate stands."""
    before, previous, distance = last.findings, last.estimates[-1], abs(change)
    assert before
    for part in previous.parts:
        if part.worst.startswith(FLUX) == name.startswith(FLUX):
            previous = part
    amplification = distance / (own_error(before, name) + last.level.tolerance)
    by_energy = _share_by_energy(before, findings, name, distance)
    if distance < previous.distance * previous.share / _REFUTED:
        by_energy = 0.0
    if name.startswith(FLUX) and level.expectation:
        by_energy = max(by_energy, level.expectation.at_points)

    def share_left(by_steps: float) -> float:
        """By the passes' own estimates, if the steps cause so many times their tolerance."""
        now = findings.error + by_steps * level.tolerance
        return max(now / (before.error + by_steps * last.level.tolerance), by_energy)

    least, usual, most = _BY_STEPS
    share = share_left(usual * max(amplification, 1))
    largest = max(share_left(least), share_left(most * max(amplification, 1)))
    if _has_built_up(before, findings, distance, is_first=not previous.distance):
        largest = max(largest, min(findings.drift / before.drift, _SLOWEST_DRIFT))
    swings = previous.worst == name and previous.falls != (change < 0)
    slowness = 1.0 if swings else _slowness(previous, distance, share)

    may_creep = not findings.rough and (
        slowness <= _CREEPING or distance > _CONVERGING * previous.distance
    )

    def error(ratio: float) -> float:
        ratio = min(ratio, _RATIOS[1] if may_creep else _CONVERGING)
        earlier = distance / (1 - ratio)
        if previous.distance and not may_creep:
            earlier = float(np.clip(previous.safe / _CAUTION, distance / (1 + ratio), earlier))
        return min(max(_CAUTION * ratio * earlier, unverified(findings)), 1.0)

    return Estimate(
        safe=error(max(largest**slowness, _RATIOS[0], _ROUGH * findings.rough)),
        likely=error(share**slowness),
        share=share,
        worst=name,
        distance=distance,
        falls=change < 0,
        amplification=amplification,
    )


def unverified(findings: Findings) -> float:
    """The least estimate for a pass, whatever its distance from another."""
    return _CAUTION * _TRUSTED * findings.error


def own_error(findings: Findings, worst: str) -> float:
    """What a pass makes of the error in space of the quantity `worst`."""
    return findings.with_fluxes if worst.startswith(FLUX) else findings.error


def _has_built_up(before: Findings, now: Findings, distance: float, *, is_first: bool) -> bool:
    """Whether the error stems from earlier times. The first distance alone may hide that."""
    unexplained = distance > _BUILT_UP * before.error
    hidden = is_first and now.drift > _MOSTLY_DRIFT * now.error
    return (unexplained or hidden) and before.drift > distance / _BUILT_UP


def _share_by_energy(before: Findings, now: Findings, name: str, distance: float) -> float:
    """What a pass leaves of the error in the energy, or 0 if that has not caused the distance.

    It sees a singular point long before the densities do.
    """
    at_front = before.sharp or now.sharp or now.rough
    too_large = at_front and before.of_fluxes > _PLAUSIBLE * distance
    too_small = before.of_fluxes <= distance / _PLAUSIBLE**2
    if too_large or too_small or not (name.startswith(FLUX) or now.of_fluxes > _UNRESOLVED):
        return 0.0
    return (now.of_fluxes / before.of_fluxes) ** _OF_FLUXES


def _slowness(previous: Estimate, distance: float, share: float) -> float:
    """The order that three passes show, over that of their own estimates. It is at most 1."""
    if not (previous.distance and distance):
        return 1.0
    # A distance is only the part of the error that the later pass removes.
    earlier = float(np.clip(previous.share, *_RATIOS))
    removed = (1 - earlier) / (1 - min(share, earlier))
    observed = math.log(removed * distance / previous.distance) / math.log(earlier)
    return float(np.clip(observed, _SLOWEST, 1))


def has_stalled(last: Pass) -> bool:
    """Whether the densities are resolved, and the passes still come no closer."""
    recent = [one.safe for one in last.estimates[1:][-_PATIENCE - 1 :]]
    resolved = bool(last.findings and last.findings.error < HOPELESS)
    return resolved and len(recent) > _PATIENCE and min(recent[1:]) > recent[0] / 2


def worst_place(last: Pass) -> np.ndarray:
    """The centre of the cell with the largest error, by the measure of the worst quantity."""
    assert last.findings
    measure = "probes" if "at probe" in last.estimates[-1].worst else "fluxes"
    return last.level.layout.nodes[last.findings.shares[measure].argmax()].mean(axis=0)
