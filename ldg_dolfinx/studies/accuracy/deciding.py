"""Deciding whether another pass follows, after a complete pass and after one that has failed."""

from dataclasses import replace
from typing import NamedTuple

from ...base import notices
from ...base.errors import InputError
from ...results.result import Result
from . import patterns
from .estimates import has_stalled, least_estimate, worst_place
from .planning import PassErrors
from .reading import is_flux
from .refining import Refiner
from .request import Level
from .storage import Pass
from .verdicts import not_reached

_FEWEST_PASSES = 2
"""The error of a pass is estimated from its distance to the one before."""
_FEWEST_PASSES_AT_BOUNDS = 3
"""What the edge scheme does at a bound leaves errors of low order that a pass cannot see itself. A
third pass shows them, and on a line it costs little."""
_FRUITLESS_FAILURES = 3
"""So many passes in a row may fail without getting further."""
_MOST_FAILURES = 8
"""So many may fail in a row even if they do get further."""
_PROGRESS = 1.1
"""A failed pass has got further if its time has grown, or its error has fallen, by this factor."""
_COARSE_ERROR = 0.05
"""A failed pass with a larger error may have failed because of its mesh."""


class PassDecision(NamedTuple):
    """The `level` of the next pass, or None if there is none.

    verdict: the warning to end with, if the accuracy does not hold in full.
    """

    level: Level | None
    verdict: str | None = None


def decide_after(last: Pass, result: Result, refiner: Refiner) -> PassDecision:
    """Decide what follows the complete pass `last`, which gave this `result`.

    All ranks must call it together.
    """
    assert last.findings
    accuracy, passes = refiner.accuracy, len(last.estimates)
    if passes >= _fewest_passes(last, result) and last.estimates[-1].safe <= accuracy:
        return PassDecision(None)

    errors = _errors_of(last, refiner)
    cause = patterns.cause_of_disagreement(last, refiner.meshing)
    if cause:
        # The passes will never agree, so they aim at their own estimates alone.
        errors = replace(errors, likely=resolution_error(last, refiner), in_space=errors.densities)
        if passes > 1 and errors.likely <= accuracy:
            return PassDecision(None, patterns.only_resolved(cause, accuracy, last))
    elif has_stalled(last):
        reason = (
            f"Finer meshes do not lower it. It arises near {notices.place(worst_place(last))}. "
            "The solution may be singular there, as where good conductors touch in a point or "
            "a wall's value jumps, or a probe may lie on a jump."
        )
        return PassDecision(None, shortfall(last, accuracy, reason))

    try:
        level = refiner.after(last.level, last.findings, errors)
    except InputError as refusal:
        reason = f"The next mesh was refused. {refusal}"
        return PassDecision(None, shortfall(last, accuracy, reason))
    if level is None:
        reason = f"A finer mesh would need more than {refiner.limit.name(last.level)} allows."
        return PassDecision(None, shortfall(last, accuracy, reason))
    return PassDecision(level)


def resolution_error(last: Pass, refiner: Refiner) -> float:
    """How well a complete pass resolves the solution, as a relative error from that pass alone.

    It leaves out what has built up over time, and serves where no two passes agree.
    """
    assert last.findings
    return max(
        least_estimate(last.findings),
        last.findings.missed,
        refiner.misfit(last.level),
        last.level.tolerance,
    )


def shortfall(last: Pass, accuracy: float, reason: str) -> str:
    """Word the verdict that the passes end with `last`, short of the accuracy, for this reason."""
    estimate = last.estimates[-1]
    caveat = ", from one pass alone" if len(last.estimates) == 1 else ""
    return not_reached(
        accuracy,
        f"the error of {estimate.worst} is estimated at {estimate.safe:.1e}{caveat}. {reason}",
    )


def _fewest_passes(last: Pass, result: Result) -> int:
    """How many complete passes it takes before an estimate is believed."""
    has_met_bounds = result.statistics.get("edge_steps", 0) > 0
    if has_met_bounds and last.level.layout.dimension == 1:
        return _FEWEST_PASSES_AT_BOUNDS
    return _FEWEST_PASSES


def _errors_of(last: Pass, refiner: Refiner) -> PassErrors:
    """The errors of a complete pass, by which the next is planned."""
    assert last.findings
    findings, estimate = last.findings, last.estimates[-1]
    return PassErrors(
        likely=max(estimate.likely, findings.missed, refiner.misfit(last.level)),
        in_space=findings.error_in_space(of_flux=is_flux(estimate.worst)),
        densities=findings.error,
        compared=len(last.estimates) > 1,
    )


class FailedPasses:
    """The passes that have failed in a row.

    A failure that finer meshes do not put off is the problem's own.
    """

    def __init__(self) -> None:
        self._times: list[float] = []
        self._errors: list[float] = []

    def add(self, time_reached: float, error: float) -> None:
        """Note a failed pass, with its own estimate of its error in space."""
        self._times.append(time_reached)
        self._errors.append(error)

    @property
    def allows_another(self) -> bool:
        """Whether one more may fail without exceeding the limit on their number."""
        return len(self._times) < _MOST_FAILURES

    @property
    def is_worth_retrying(self) -> bool:
        """Whether a finer mesh may still help, by how the latest failures compare."""
        count = len(self._times)
        if count < _FRUITLESS_FAILURES:
            return True
        times, errors = self._times[-_FRUITLESS_FAILURES:], self._errors[-_FRUITLESS_FAILURES:]
        has_got_further = times[-1] > _PROGRESS * times[0]
        is_resolving = errors[0] > _PROGRESS * errors[-1] and errors[-1] > _COARSE_ERROR
        return (has_got_further or is_resolving) and count <= _MOST_FAILURES
