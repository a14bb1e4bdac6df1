"""The error of a pass, from its distance to the pass before.

If a pass leaves the share r of the error, a distance d puts the error of the pass before between
d / (1 + r) and d / (1 − r). The error of this pass is r times that.
"""

import math
from dataclasses import replace

import numpy as np

from ..constants import HOPELESS
from .marking import is_nearly_thinnest
from .ratios import USUAL_BY_STEPS, Pair
from .reading import Reading, is_flux, is_probe
from .request import Level
from .storage import Estimate, Pass
from .survey import Findings

_LEAST_RATIO, _LARGEST_RATIO = 1 / 30, 0.98
"""The range that is believed for r. No pass is planned to gain much more than the first."""
_ROUGH = 0.4
"""The least r where a diffusivity jumps. Its fronts are of first order, whatever they look like."""
_CONVERGING = 0.7
"""If the distances fall by this share or faster, so do the errors, whatever else is seen."""
_CAUTION = 1.25
"""An estimate over the error that its assumptions would give."""
_TRUSTED = 0.65
"""The error is at least this share of what the pass estimates from its own jumps."""
_CREEPING, _SLOWEST = 0.6, 0.2
"""Of the order that three passes show, over that of their own estimates. Below the first, the
passes creep. No less than the second is believed."""
_PATIENCE, _PROGRESS = 4, 3.0
"""So many passes must bring the distance down by this factor."""


def estimate(
    last: Pass | None, level: Level, reading: Reading, gaps: dict[str, float], findings: Findings
) -> Estimate:
    """Of the pass on this `level`, whose densities lie the `gaps` away from the `last` in L¹.

    The fluxes converge at a pace of their own, so they are estimated apart from all else.
    """
    if not (last and last.reading):
        likely = findings.error + USUAL_BY_STEPS * level.tolerance
        return Estimate(findings.error, likely, 0.0, "the densities")
    changes, parts = gaps | reading.changes(last.reading), []
    for of_fluxes in (False, True):
        if names := [name for name in changes if is_flux(name) == of_fluxes]:
            worst = max(names, key=lambda name: abs(changes[name]))
            parts.append(_of_quantity(worst, changes[worst], last, level, findings))
    largest = max(parts, key=lambda part: part.safe)
    likely = max(part.likely for part in parts)
    return replace(largest, likely=likely, apart=max(gaps.values()), parts=parts)


def _of_quantity(
    name: str, change: float, last: Pass, level: Level, findings: Findings
) -> Estimate:
    """For one that has made this relative `change` since the `last` pass."""
    assert last.findings
    previous = last.estimates[-1]
    previous = next((p for p in previous.parts if is_flux(p.worst) == is_flux(name)), previous)
    distance = abs(change)
    pair = Pair(
        before=last.findings,
        now=findings,
        tolerance_before=last.level.tolerance,
        level=level,
        distance=distance,
        is_flux=is_flux(name),
        observed=distance / previous.distance if previous.distance else None,
        foreseen=previous.share,
    )
    # Changes that swing to and fro do not add up, however slowly they fall.
    swings = previous.worst == name and previous.falls != (change < 0)
    slowness = 1.0 if swings else _slowness(pair)
    converges = pair.observed is not None and pair.observed <= _CONVERGING and slowness > _CREEPING
    # A front of a diffusivity that jumps makes erratic changes, but it does not creep.
    is_steady = converges or findings.rough

    def error(ratio: float) -> float:
        ratio = min(ratio, _CONVERGING if is_steady else _LARGEST_RATIO)
        before = distance / (1 - ratio)
        if is_steady and previous.distance:  # its earlier estimate stands, as far as it can
            before = float(np.clip(previous.safe / _CAUTION, distance / (1 + ratio), before))
        return min(max(_CAUTION * ratio * before, unverified(findings)), 1.0)

    return Estimate(
        safe=error(max(pair.largest() ** slowness, _LEAST_RATIO, _ROUGH * findings.rough)),
        likely=error(pair.likely() ** slowness),
        share=pair.likely(),
        worst=name,
        distance=distance,
        falls=change < 0,
        amplification=pair.amplification,
    )


def unverified(findings: Findings) -> float:
    """The least estimate for a pass, whatever its distance from another."""
    return _CAUTION * _TRUSTED * findings.error


def _slowness(pair: Pair) -> float:
    """The order that three passes show, over that of their own estimates. It is at most 1."""
    if not pair.observed:
        return 1.0
    foreseen = float(np.clip(pair.foreseen, _LEAST_RATIO, _LARGEST_RATIO))
    # A distance is only the part of an error that the next pass removes, which varies.
    removed = (1 - foreseen) / (1 - min(pair.likely(), foreseen))
    return float(np.clip(math.log(removed * pair.observed) / math.log(foreseen), _SLOWEST, 1))


def has_stalled(last: Pass) -> bool:
    """Whether the densities are resolved, and the passes still come no closer.

    Once the finest cells can get no finer, two passes would agree however wrong they are.
    """
    recent = [one.distance for one in last.estimates[1:][-_PATIENCE - 1 :]]
    resolved = bool(last.findings and last.findings.error < HOPELESS)
    is_slow = len(recent) > _PATIENCE and recent[-1] > recent[0] / _PROGRESS
    return resolved and bool(recent) and (is_slow or is_nearly_thinnest(last.level.layout))


def worst_place(last: Pass) -> np.ndarray:
    """The centre of the cell with the largest error: among those with a probe, if one of those is
    the worst quantity, and else in the energy."""
    assert last.findings
    measure = "probes" if is_probe(last.estimates[-1].worst) else "fluxes"
    return last.level.layout.nodes[last.findings.shares[measure].argmax()].mean(axis=0)
