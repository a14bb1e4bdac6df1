"""The error of a pass, from its distance to the pass before."""

import math

import numpy as np

from ..constants import HOPELESS
from .reading import FLUX, Reading
from .storage import Estimate, Pass
from .survey import Findings

_RATIOS = 1 / 50, 0.98
"""The range that is believed for the error of a pass over that of the pass before."""
_ROUGH = 0.4
"""The least where a diffusivity jumps. Its fronts are of first order, whatever they look like."""
_BY_STEPS = 0.1, 0.5, 2.0
"""The error that the time steps cause, over their tolerance: at least, as a rule, and at most
unless the problem amplifies it."""
_CAUTION = 1.25
"""An estimate over the error that its assumptions would give."""
_TRUSTED = 0.65
"""The error is at least this share of what the pass estimates from its own jumps."""
_PLAUSIBLE = 30.0
"""At a sharp front, the error in the energy is large and does not fall. It then counts only if it
is within this factor of the distance."""
_OF_FLUXES = 0.75
"""A flux's error falls with at least this power of its estimate, as measured at an electrode."""
_SLOWEST = 0.2
"""The least order that is taken from three passes, over the order of their own estimates."""
_CREEPING = 0.6
"""Below this, the passes creep: their changes add up, and earlier estimates were too low."""
_PATIENCE = 4
"""So many passes must halve the estimate."""


def estimate(
    last: Pass | None,
    tolerance: float,
    reading: Reading,
    gaps: dict[str, float],
    findings: Findings,
) -> Estimate:
    """`gaps` are the densities' distances in L¹.

    If this pass leaves the share r of the error, a distance d puts the error of the pass before
    between d / (1 + r) and d / (1 − r). Within that range, its earlier estimate stands.
    """
    least, usual, most = _BY_STEPS
    if not (last and last.reading and last.findings):
        return Estimate(findings.error, findings.error + usual * tolerance, 0.0, "the densities")
    changes = gaps | reading.changes(last.reading)
    worst = max(changes, key=lambda name: abs(changes[name]))
    distance, falls, previous = abs(changes[worst]), changes[worst] < 0, last.estimates[-1]
    amplification = distance / (own_error(last.findings, worst) + last.level.tolerance)
    amplified = max(amplification, 1)
    share = _share_left(last, tolerance, findings, distance, usual * amplified)
    largest = max(
        _share_left(last, tolerance, findings, distance, k) for k in (least, most * amplified)
    )
    swings = previous.worst == worst and previous.falls != falls
    slowness = 1.0 if swings else _slowness(previous, distance, share)

    def error(ratio: float) -> float:
        ratio = min(ratio, _RATIOS[1])
        before = distance / (1 - ratio)
        if previous.distance and slowness > _CREEPING:
            before = float(np.clip(previous.safe / _CAUTION, distance / (1 + ratio), before))
        return min(max(_CAUTION * ratio * before, unverified(findings)), 1.0)

    safe = error(max(largest**slowness, _RATIOS[0], _ROUGH * findings.rough))
    apart = max(gaps.values())
    return Estimate(
        safe, error(share**slowness), share, worst, distance, falls, apart, amplification
    )


def unverified(findings: Findings) -> float:
    """The least estimate for a pass, whatever its distance from another."""
    return _CAUTION * _TRUSTED * findings.error


def own_error(findings: Findings, worst: str) -> float:
    """What a pass makes of the error in space of the quantity `worst`."""
    return findings.with_fluxes if worst.startswith(FLUX) else findings.error


def _share_left(
    last: Pass, tolerance: float, findings: Findings, distance: float, by_steps: float
) -> float:
    """Of the error of the `last` pass, by what the two estimate on their own. The steps are taken
    to cause an error of `by_steps` times their tolerance."""
    assert last.findings
    before = last.findings
    share = (findings.error + by_steps * tolerance) / (
        before.error + by_steps * last.level.tolerance
    )
    at_front = before.sharp or findings.sharp or findings.rough
    plausible = not at_front or before.of_fluxes < _PLAUSIBLE * distance
    # A measure that is far below the distance has not caused it.
    if plausible and before.of_fluxes > distance / _PLAUSIBLE**2:
        return max(share, (findings.of_fluxes / before.of_fluxes) ** _OF_FLUXES)
    return share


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
