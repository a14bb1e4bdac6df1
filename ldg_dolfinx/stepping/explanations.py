"""Telling the user why steps are short, why a run has failed, and what it cannot see."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..constants import ABSENT, BLOW_UP, HYSTERESIS, KRYLOV_TRACE, RECENT, TRACE
from ..parallel import largest
from ..terms.operator import Operator
from .landing import Target
from .options import Time
from .state import History
from .stepper import Step


def hindrance(history: History, target: Target, time: Time) -> str:
    """What kept the last step from being longer."""
    new, failures = history.state, history.failure_times
    recent = new.time - RECENT * new.dt
    if target.datum or history.origin > max(recent, 0):
        return f"The {target.datum or 'input'} keeps changing that fast: check its time scale."
    if failures and failures[-1] > recent:
        return (
            "Newton's method fails in longer steps: run check, and look for a jump of A or f "
            "in the densities."
        )
    if 2 * new.dt > (time.max_step or math.inf) or time.control == "fixed":
        return "The given step or max_step is that short."
    return (
        "The solution changes that fast: look for a quick oscillation of the data or the "
        "reactions, a jump of f in the densities, or a tolerance that is too tight."
    )


def blow_up(names: Sequence[str], history: History, sizes: np.ndarray) -> str:
    """A sentence, if a peak has outgrown the data's `sizes`, and grows ever faster."""
    new, old = history.state, history.past[:2][-1]
    pace = np.log(new.peaks / old.peaks) / (new.dt or np.inf) * (new.time - history.origin)
    grown = (new.peaks > HYSTERESIS * sizes) & (pace > BLOW_UP) & new.scales.stored
    i = grown.argmax()
    return (
        f" The solution appears to blow up at this time: '{names[i]}' has grown to "
        f"{new.peaks[i]:.2e}. Choose an earlier end, or check the reactions and sources."
    ) * bool(grown[i])


ADVICE = (
    " Check that no reaction, source or boundary flux drives a density out of its bounds or is "
    "undefined, and that the model passes check (check_model in Python). Else try a finer mesh."
)


def unseen_seeds(history: History, step: Step, operator: Operator) -> Iterator[str]:
    """For a step of the edge scheme: species that would grow, but are too scarce to react."""
    old, point, sizes = history.state, step.stages[-1].found.point, step.state.scales.density
    died = (sizes <= HYSTERESIS * ABSENT) & (history.record > HYSTERESIS * ABSENT)
    if old.order and not died.any():
        return
    own = point.means.tangent.diagonal(0, 1, 2)
    growing = largest(operator.basis.comm, (own > 0).any(axis=0)) > 0
    scarce = (
        (old.lowest > TRACE * sizes) & (old.lowest < point.traces[: len(sizes)]) & (not old.order)
    )
    names = operator.discretization.physics.names
    for i in np.flatnonzero(growing & died).tolist():
        yield (
            f"'{names[i]}' has fallen below {ABSENT:g} and counts as absent, but would now grow. "
            "Its return is not resolved."
        )
    for i in np.flatnonzero(growing & scarce).tolist():
        yield (
            f"'{names[i]}' starts below {KRYLOV_TRACE:g} of its size in places, where the "
            "iterative solver keeps it from growing. If that seed matters, choose the direct one."
        )
