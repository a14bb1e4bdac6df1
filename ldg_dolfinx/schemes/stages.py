"""An implicit stage that is to be solved, and how that can fail."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..formulas.instant import Instant
from ..physics.interfaces.context import PLAIN, Easing
from ..physics.interfaces.effect import Combination
from ..physics.scales.scales import Scales


class Task(NamedTuple):
    """A stage, and the way in which it is to be solved.

    instant: the time of its end, with the variables of the state before.
    tau: its length, the τ in U(W) − history + τ · loss(W, time) = 0.
    combination: how its history is made of earlier states.
    history: that combination of their moments U, as (owned cell, species, basis function).
    scales: the scales with which it is solved.
    record: each species' largest size so far.
    strict: whether it needs the tight tolerance.
    scheme: the name of the scheme that is to solve it.
    easing: any change to its equation, such as the flattening of fronts.
    continued: whether it is to be reached by a continuation, and not by Newton's method alone.
    robust: whether it is to have the most robust linear solver.
    """

    instant: Instant
    tau: float
    combination: Combination
    history: np.ndarray
    scales: Scales
    record: np.ndarray
    strict: bool
    scheme: str
    easing: Easing = PLAIN
    continued: bool = False
    robust: bool = False


class Cause(Enum):
    """Why a stage or a step has failed. stepping/remedies.py lists what follows."""

    NEWTON = auto()
    """Newton's method has not converged."""
    INCOMPLETE_FACTORS = auto()
    """GMRES with incomplete LU factors, which serves for short stages, has failed."""
    LINEAR_SOLVER = auto()
    """Another linear solver has failed."""
    BOUNDS = auto()
    """The data force a density out of its bounds."""
    CONTRAST = auto()
    """The solution is one that the paper's scheme does not suit."""
    HISTORY = auto()
    """The formula's combination of earlier states is out of the bounds."""
    ENTROPY = auto()
    """The entropy has risen by more than the work explains."""
    EXPLICIT = auto()
    """No explicit substep has succeeded."""


class Failure(NamedTuple):
    """A try that has led to no state.

    reason, advice: a clause and a sentence for the user, in case the run ends with it.
    substep: the length that an explicit step had come down to.
    """

    cause: Cause
    reason: str = ""
    advice: str = ""
    substep: float = 0.0
