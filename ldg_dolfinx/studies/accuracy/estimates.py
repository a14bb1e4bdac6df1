"""The error of a pass, from its distance to the pass before.

If a pass leaves the share r of the error, a distance d puts the error of the pass before between
d / (1 + r) and d / (1 − r). The error of this pass is r times that. ratios.py finds r.
"""

import math
from dataclasses import replace

import numpy as np

from ...physics.fields.contrast import HOPELESS_ERROR
from .marking import is_nearly_thinnest
from .ratios import USUAL_BY_STEPS, PassPair
from .reading import Reading, is_flux, is_probe
from .request import Level
from .shares import AT_PROBES, ENERGY_AT_OUTPUTS
from .storage import Estimate, Pass
from .survey import Findings

_LEAST_RATIO, _LARGEST_RATIO = 1 / 30, 0.98
"""The range that is believed for r. No pass is planned to gain much more than the first."""
_LEAST_RATIO_IF_ROUGH = 0.4
"""The least r where a diffusivity jumps. Its fronts are of first order, whatever they look like."""
_CONVERGING = 0.7
"""The passes converge if a distance is at most this share of the one before, unless they creep.
No larger r is believed then."""
_CAUTION = 1.25
"""An estimate is so many times the error that its assumptions would give."""
_TRUST_IN_JUMPS = 0.65
"""The error is at least this share of what the pass estimates from its own jumps."""
_CREEPING = 0.6
"""The passes *creep* if their distances fall with less than this share of the order with which
their own estimates do. It takes three passes to see that."""
_SLOWEST = 0.2
"""No smaller share of that order is believed."""
_ALIKE = 3.0
"""Distances within this factor count as alike. All that are like the largest are examined."""
_PATIENCE, _PROGRESS = 4, 3.0
"""So many passes must bring the distance down by this factor."""


def estimate_error(
    last: Pass | None,
    level: Level,
    reading: Reading,
    distances: dict[str, float],
    findings: Findings,
) -> Estimate:
    """Estimate the error of the pass on this `level`, which follows the complete pass `last`.

    `distances` has the densities' relative distances in L¹ from that pass, by name. The fluxes
    converge at a pace of their own, so they are estimated apart from all else.
    """
    if not (last and last.reading):
        guess = findings.error + USUAL_BY_STEPS * level.tolerance
        return Estimate(safe=guess, likely=guess, share=0.0, worst="the densities")
    changes = distances | reading.changes(last.reading)
    of_fluxes = {name: change for name, change in changes.items() if is_flux(name)}
    of_others = {name: change for name, change in changes.items() if not is_flux(name)}
    parts = []
    for group in (of_others, of_fluxes):
        notable = max(map(abs, group.values()), default=0) / _ALIKE
        estimates = [
            _estimate_quantity(name, change, last, level, findings)
            for name, change in group.items()
            if abs(change) >= notable
        ]
        if estimates:
            parts.append(_worst_of(estimates))
    return replace(_worst_of(parts), apart=max(distances.values()), changes=changes, parts=parts)


def with_errors_of_the_mesh(estimate: Estimate, findings: Findings, misfit: float) -> Estimate:
    """Raise an estimate to what the mesh misses of a coefficient, and to the `misfit`.

    That is the share of the volume that lies on the wrong side of a curved wall or interface.
    """
    if findings.missed > estimate.safe:
        estimate = replace(estimate, safe=findings.missed, worst="a coefficient")
    if misfit > estimate.safe:
        estimate = replace(estimate, safe=misfit, worst="the shape")
    return estimate


def least_estimate(findings: Findings) -> float:
    """The least error that is believed of a pass, however close it is to the one before."""
    return _CAUTION * _TRUST_IN_JUMPS * findings.error


def has_stalled(last: Pass) -> bool:
    """Whether the densities are resolved, and the passes still come no closer.

    Once the finest cells can get no finer, two passes would agree however wrong they are.
    """
    compared = last.estimates[1:]
    if not (compared and last.findings and last.findings.error < HOPELESS_ERROR):
        return False
    # A thin layer that has just been caught leaves a large distance, but a small ratio r. Passes
    # with a small r therefore get twice as long to come closer.
    patience = _PATIENCE if compared[-1].share > 1 / _PROGRESS else 2 * _PATIENCE
    recent = [estimate.distance for estimate in compared[-patience - 1 :]]
    is_slow = len(recent) > patience and recent[-1] > recent[0] / _PROGRESS
    return is_slow or is_nearly_thinnest(last.level.layout)


def worst_place(last: Pass) -> np.ndarray:
    """The centre of the cell with the largest error.

    If the worst quantity is a probe, only the cells with a probe count. Otherwise the error in the
    energy decides.
    """
    assert last.findings
    measure = AT_PROBES if is_probe(last.estimates[-1].worst) else ENERGY_AT_OUTPUTS
    cell = last.findings.shares[measure].argmax()
    return last.level.layout.nodes[cell].mean(axis=0)


def _worst_of(estimates: list[Estimate]) -> Estimate:
    """The estimate with the largest safe error, with the largest likely error of any."""
    worst = max(estimates, key=lambda estimate: (estimate.safe, estimate.distance))
    return replace(worst, likely=max(estimate.likely for estimate in estimates))


def _estimate_quantity(
    name: str, change: float, last: Pass, level: Level, findings: Findings
) -> Estimate:
    """Estimate the error of a quantity that has made this relative change since the `last` pass."""
    assert last.findings
    previous = _part_for(name, last.estimates[-1])
    distance = abs(change)
    earlier_change = last.estimates[-1].changes.get(name, 0.0)
    if _ALIKE * abs(earlier_change) > distance:
        earlier_distance = abs(earlier_change)
    else:  # An earlier change that was far smaller than this one was so by chance.
        earlier_distance = previous.distance
    pair = PassPair(
        before=last.findings,
        now=findings,
        tolerance_before=last.level.tolerance,
        level=level,
        distance=distance,
        name=name,
        observed=distance / earlier_distance if earlier_distance else None,
        foreseen=previous.share,
    )
    # Changes that swing to and fro do not add up, however slowly they fall.
    swings = change * earlier_change < 0 and distance < abs(earlier_change)
    order = 1.0 if swings else _relative_order(pair)
    converges = pair.observed is not None and pair.observed <= _CONVERGING and order > _CREEPING
    # A front of a diffusivity that jumps makes erratic changes, but it does not creep.
    is_trusted = converges or findings.rough

    def error_for(r: float) -> float:
        """The error of this pass, if it leaves the share r of the error of the one before."""
        r = min(r, _CONVERGING if is_trusted else _LARGEST_RATIO)
        error_before = distance / (1 - r)
        if is_trusted and previous.distance:
            # The earlier estimate stands, as far as the distance allows.
            earlier = previous.safe / _CAUTION
            error_before = float(np.clip(earlier, distance / (1 + r), error_before))
        return min(max(_CAUTION * r * error_before, least_estimate(findings)), 1.0)

    least_ratio = _LEAST_RATIO_IF_ROUGH if findings.rough else _LEAST_RATIO
    return Estimate(
        safe=error_for(max(pair.largest_ratio() ** order, least_ratio)),
        likely=error_for(pair.likely_ratio() ** order),
        share=pair.likely_ratio(),
        worst=name,
        distance=distance,
        amplification=pair.amplification,
    )


def _part_for(name: str, estimate: Estimate) -> Estimate:
    """The part of an estimate that covers this quantity, or all of it if it has no such part."""
    for part in estimate.parts:
        if is_flux(part.worst) == is_flux(name):
            return part
    return estimate


def _relative_order(pair: PassPair) -> float:
    """The order that three passes show, over that of their own estimates. It is at most 1.

    A ratio r from the own estimates is corrected by raising it to this power.
    """
    if not pair.observed:
        return 1.0
    foreseen = float(np.clip(pair.foreseen, _LEAST_RATIO, _LARGEST_RATIO))
    # A distance is only the part 1 − r of an error that the next pass removes, and r varies. With
    # this factor, the ratio of two distances becomes that of the errors of the two earlier passes.
    removed = (1 - foreseen) / (1 - min(pair.likely_ratio(), foreseen))
    return float(np.clip(math.log(removed * pair.observed) / math.log(foreseen), _SLOWEST, 1))
