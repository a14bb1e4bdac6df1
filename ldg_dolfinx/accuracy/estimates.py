"""The error of a pass, from its distance to the pass before."""

import math

import numpy as np

from ..constants import HOPELESS
from .reading import Reading
from .storage import Estimate, Pass
from .survey import Findings

_RATIOS = 1 / 50, 0.98
"""The range that is believed for the error of a pass over that of the pass before."""
_ROUGH = 0.4
"""The least where a diffusivity jumps. Its fronts are of first order, whatever they look like."""
_BY_STEPS = 0.1, 0.5, 3.0
"""The error that the time steps cause, over their tolerance: at least, as a rule, and at most
unless the problem amplifies it."""
_CAUTION = 1.25
"""An estimate over the error that its assumptions would give."""
_TRUSTED = 0.65
"""The error is at least this share of what the pass estimates from its own jumps."""
_PLAUSIBLE = 30.0
"""The error in the energy explains a distance that is within this factor of it. At a front it is
far larger, and does not fall."""
_SLOWEST = 0.2
"""The least order that is taken from three passes, over the order of their own estimates."""
SATURATED = 0.1
"""A larger distance no longer grows with the errors that cause it."""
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
    if not (last and last.reading and last.findings):
        return Estimate(findings.error, findings.error, 0.0, "the densities")
    distances = gaps | reading.distances(last.reading)
    worst = max(distances, key=distances.__getitem__)
    distance, previous = distances[worst], last.estimates[-1]
    amplification = distance / (last.findings.error + last.level.tolerance)
    least, usual, most = _BY_STEPS
    amplified = max(amplification, 1) ** 2
    share = _share_left(last, tolerance, findings, distance, usual * amplified)
    largest = max(
        _share_left(last, tolerance, findings, distance, k) for k in (least, most * amplified)
    )
    slowness = _slowness(previous, distance, share)

    def error(ratio: float) -> float:
        ratio = min(max(ratio**slowness, _ROUGH * findings.rough), _RATIOS[1])
        before = distance / (1 - ratio)
        if previous.distance:
            before = float(np.clip(previous.safe / _CAUTION, distance / (1 + ratio), before))
        return min(_CAUTION * max(ratio * before, _TRUSTED * findings.error), 1.0)

    safe = error(max(largest, _RATIOS[0]))
    return Estimate(safe, error(share), share, worst, distance, amplification)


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
    # A measure that is far from the distance has not caused it.
    if distance / _PLAUSIBLE**2 < before.of_fluxes < _PLAUSIBLE * distance:
        return max(share, findings.of_fluxes / before.of_fluxes)
    return share


def _slowness(previous: Estimate, distance: float, share: float) -> float:
    """The order that three passes show, over that of their own estimates. It is at most 1."""
    if not (0 < previous.distance < SATURATED and 0 < previous.share < 1 and distance):
        return 1.0
    # A distance is only the part of the error that the later pass removes.
    removed = (1 - previous.share) / (1 - min(share, previous.share))
    observed = math.log(removed * distance / previous.distance) / math.log(previous.share)
    return float(np.clip(observed, _SLOWEST, 1))


def has_stalled(last: Pass) -> bool:
    """Whether the densities are resolved, and the passes still come no closer."""
    recent = [one.safe for one in last.estimates[1:][-_PATIENCE - 1 :]]
    resolved = bool(last.findings and last.findings.error < HOPELESS)
    return resolved and len(recent) > _PATIENCE and min(recent[1:]) > recent[0] / 2
