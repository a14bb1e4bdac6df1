"""Telling the user why steps are short, and why a run has failed."""

import math
from collections.abc import Sequence

import numpy as np

from ..base.thresholds import HYSTERESIS
from ..physics.interfaces.state import History
from .landing import Target
from .options import Time

RECENT = 10
"""For so many steps, a switch or a failure is taken to be why they are short."""
BLOW_UP = 200.0
"""A run that fails is said to blow up if a peak's last rate, kept up since the start, would have
multiplied it by e to this power. An inversion layer grows by 1e50, which is less."""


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
