"""The error of a pass, from its distance to the pass before.

If a pass leaves the share r of the error, a distance d puts the error of the pass before between
d / (1 + r) and d / (1 − r). The error of this pass is r times that.
"""

import math
from dataclasses import replace

import numpy as np

from ...physics.fields.contrast import HOPELESS_ERROR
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
_ALIKE = 3.0
"""Distances within this factor count as alike. All that are like the largest are examined."""
_PATIENCE, _PROGRESS = 4, 3.0
"""So many passes must bring the distance down by this factor."""


def estimate(
    last: Pass | None, level: Level, reading: Reading, gaps: dict[str, float], findings: Findings
) -> Estimate:
    """Of the pass on this `level`, whose densities lie the `gaps` away from the `last` in L¹.

    The fluxes converge at a pace of their own, so they are estimated apart from all else.
    """
    if not (last and last.reading):
        guess = findings.error + USUAL_BY_STEPS * level.tolerance
        return Estimate(guess, guess, 0.0, "the densities")
    changes, parts = gaps | reading.changes(last.reading), []
    for of_fluxes in (False, True):
        sizes = {name: abs(own) for name, own in changes.items() if is_flux(name) == of_fluxes}
        least = max(sizes.values(), default=0) / _ALIKE
        notable = [name for name, size in sizes.items() if size >= least]
        if found := [_of_quantity(name, changes[name], last, level, findings) for name in notable]:
            parts.append(_worst_of(found))
    return replace(_worst_of(parts), apart=max(gaps.values()), changes=changes, parts=parts)


def _worst_of(estimates: list[Estimate]) -> Estimate:
    worst = max(estimates, key=lambda one: (one.safe, one.distance))
    return replace(worst, likely=max(one.likely for one in estimates))


def _of_quantity(
    name: str, change: float, last: Pass, level: Level, findings: Findings
) -> Estimate:
    """For one that has made this relative `change` since the `last` pass."""
    assert last.findings
    previous = last.estimates[-1]
    previous = next((p for p in previous.parts if is_flux(p.worst) == is_flux(name)), previous)
    distance, earlier_change = abs(change), last.estimates[-1].changes.get(name, 0.0)
    # An earlier change that was far smaller than this one was so by chance.
    earlier = abs(earlier_change) if _ALIKE * abs(earlier_change) > distance else previous.distance
    pair = Pair(
        before=last.findings,
        now=findings,
        tolerance_before=last.level.tolerance,
        level=level,
        distance=distance,
        name=name,
        observed=distance / earlier if earlier else None,
        foreseen=previous.share,
    )
    # Changes that swing to and fro do not add up, however slowly they fall.
    swings = change * earlier_change < 0 and distance < abs(earlier_change)
    order = 1.0 if swings else _relative_order(pair)
    converges = pair.observed is not None and pair.observed <= _CONVERGING and order > _CREEPING
    # A front of a diffusivity that jumps makes erratic changes, but it does not creep.
    is_trusted = converges or findings.rough

    def error(ratio: float) -> float:
        ratio = min(ratio, _CONVERGING if is_trusted else _LARGEST_RATIO)
        before = distance / (1 - ratio)
        if is_trusted and previous.distance:  # its earlier estimate stands, as far as it can
            before = float(np.clip(previous.safe / _CAUTION, distance / (1 + ratio), before))
        return min(max(_CAUTION * ratio * before, unverified(findings)), 1.0)

    return Estimate(
        safe=error(max(pair.largest() ** order, _LEAST_RATIO, _ROUGH * findings.rough)),
        likely=error(pair.likely() ** order),
        share=pair.likely(),
        worst=name,
        distance=distance,
        amplification=pair.amplification,
    )


def unverified(findings: Findings) -> float:
    """The least estimate for a pass, whatever its distance from another."""
    return _CAUTION * _TRUSTED * findings.error


def _relative_order(pair: Pair) -> float:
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
    compared = last.estimates[1:]
    if not (compared and last.findings and last.findings.error < HOPELESS_ERROR):
        return False
    # A thin layer that has just been caught leaves a large distance, but a small ratio.
    patience = _PATIENCE if compared[-1].share > 1 / _PROGRESS else 2 * _PATIENCE
    recent = [one.distance for one in compared[-patience - 1 :]]
    is_slow = len(recent) > patience and recent[-1] > recent[0] / _PROGRESS
    return is_slow or is_nearly_thinnest(last.level.layout)


def worst_place(last: Pass) -> np.ndarray:
    """The centre of the cell with the largest error: among those with a probe, if one of those is
    the worst quantity, and else by the estimate for the fluxes."""
    assert last.findings
    measure = "probes" if is_probe(last.estimates[-1].worst) else "fluxes"
    return last.level.layout.nodes[last.findings.shares[measure].argmax()].mean(axis=0)
