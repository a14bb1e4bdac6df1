"""Telling the user why steps are short, and why a run has failed."""

import math
from collections.abc import Sequence

import numpy as np

from ..physics.interfaces.state import History
from ..schemes.pair import Schemes
from ..schemes.stages import Cause, Failure
from .landing import Target
from .options import Time

_RECENT_STEPS = 10
"""A switch or a failure is blamed for a short step if it lies within so many such steps of it."""
_BLOW_UP_EXPONENT = 200.0
"""A run that fails is said to blow up if a peak's last rate, kept up since the start, would have
multiplied it by e to this power. An inversion layer grows by 1e50, which is less."""
_OUTGROWN = 4.0
"""A peak that blows up must also be more than so many times the size that the data suggest."""
_FULL = 1e-3
"""A mixture counts as full if a complement has less than this share of its room left."""

_GENERAL_ADVICE = (
    " Check that no reaction, source or boundary flux drives a density out of its bounds or is "
    "undefined, and that the model passes check (check_model in Python). Else try a finer mesh."
)


def hindrance(history: History, target: Target, time: Time) -> str:
    """A sentence on what kept the history's last step, to this `target`, from being longer."""
    new, failure_times = history.state, history.failure_times
    recently = new.time - _RECENT_STEPS * new.dt
    if target.datum or history.origin > max(recently, 0):
        return f"The {target.datum or 'input'} keeps changing that fast: check its time scale."
    if failure_times and failure_times[-1] > recently:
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


def failed_step(schemes: Schemes, history: History, failure: Failure, dt: float) -> str:
    """The message for a run that ends with this `failure`, in a step that had shrunk to `dt`.

    It names the first likely cause: a blow-up, a mesh that is too coarse, or a term of the
    equations. Without any, it gives advice. All ranks call it together.
    """
    state, equations = history.state, schemes.shared.discretization.equations
    is_out_of_bounds = failure.cause is Cause.BOUNDS
    cause = ""
    if not is_out_of_bounds:
        cause = _blow_up(equations.names, history, schemes.shared.sizes.extent.density)
        cause = cause or schemes.selector.objection(state)
    is_full = bool((state.room < _FULL * equations.parts.room).any())
    for term in schemes[state.scheme].operator(state.scales).terms:
        cause = cause or term.blame(is_out_of_bounds or is_full)
    return (
        f"The solve failed at t = {state.time:.9g}: {failure.reason}, down to steps of "
        f"{dt:.1e}.{cause or failure.advice + _GENERAL_ADVICE}"
    )


def _blow_up(names: Sequence[str], history: History, sizes: np.ndarray) -> str:
    """A sentence if a species seems to blow up, and else "". `sizes` are the data's, by species.

    Its peak must have outgrown that size, and have grown in the last step far faster than it can
    have done all along. Fields are left out.
    """
    new = history.state
    old = history.past[1] if len(history.past) > 1 else new
    rates = np.log(new.peaks / old.peaks) / (new.dt or np.inf)
    is_fast = rates * (new.time - history.origin) > _BLOW_UP_EXPONENT
    blows_up = (new.peaks > _OUTGROWN * sizes) & is_fast & new.scales.stored
    if not blows_up.any():
        return ""
    i = blows_up.argmax()
    return (
        f" The solution appears to blow up at this time: '{names[i]}' has grown to "
        f"{new.peaks[i]:.2e}. Choose an earlier end, or check the reactions and sources."
    )
