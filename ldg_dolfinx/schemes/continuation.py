"""Leading Newton's method to a solution that it does not find from afar, through easier ones."""

import math
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..base.thresholds import NEGLIGIBLE, ROUND_OFF
from ..newton.iteration import PATIENCE, REGAIN, Goal, Outcome
from ..newton.newton import Newton
from ..physics.interfaces.context import Easing, Stage
from .paper.regularization import EPSILON, HELP

LIFTS = (0.3, 0.1, 4e-2, 2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4)
"""The shares of the diffusivity that are added to A, for one iteration each, to start a long step.
A front then lies too far out and draws back, which takes no more iterations on a finer mesh."""
STRIDES = (1.05, 10.0)
"""The least and the largest factor between two solves of a continuation."""


def through_added_diffusion(
    newton: Newton, stage: Stage, goal: Goal, work: Counter[str]
) -> Outcome:
    """The edge scheme's way. It starts from more diffusion, and else from a shorter step."""
    assert stage.context.start
    start = newton.operator.coordinates(stage.context.start)
    guess = _lifted(newton, stage, start, work)
    if guess is not None:
        fails_fast = Goal(goal.tolerance, patience=PATIENCE, fails_fast=True)
        outcome = newton.solve(stage, guess, fails_fast, work)
        if outcome.evaluation:
            return outcome
    return _in_length(newton, stage, start, goal, work)


def _lifted(newton: Newton, stage: Stage, X: np.ndarray, work: Counter[str]) -> np.ndarray | None:
    """A guess, from one iteration with each of the LIFTS."""
    once = Goal(sys.float_info.max, fresh=True)
    for share in LIFTS:
        easing = replace(stage.context.easing, smoothing=share)
        found = newton.solve(stage.within(easing=easing), X, once, work).evaluation
        if not found:
            return None
        X = found.iterate.X
    return X


def _in_length(
    newton: Newton, stage: Stage, X: np.ndarray, goal: Goal, work: Counter[str]
) -> Outcome:
    """Let the step grow from nothing, so that fronts move a few cells at a time."""

    def solve(share: float, guess: np.ndarray) -> Outcome:
        shorter = stage.within(tau=share * stage.context.tau)
        rough = Goal(NEGLIGIBLE, patience=PATIENCE, fresh=True, fails_fast=True)
        return newton.solve(shorter, guess, rough, work)

    share = 1 / STRIDES[1]
    while not (outcome := solve(share, X)).evaluation and share > ROUND_OFF:
        share /= STRIDES[1]
    if outcome.evaluation:
        X, outcome = _in_strides(solve, outcome.evaluation.iterate.X, share, 1.0)
    if not outcome.evaluation:
        return outcome
    return newton.solve(stage, X, Goal(goal.tolerance, fresh=True), work)


def through_regularization(newton: Newton, stage: Stage, goal: Goal, work: Counter[str]) -> Outcome:
    """The paper's way. It starts from a strong regularisation, and lowers that as far as it can."""
    assert stage.context.start
    W = stage.context.start.W

    def solve(inverse: float, guess: np.ndarray) -> Outcome:
        # No closer than the next ε will move it anyway.
        rough = Goal(NEGLIGIBLE * min(STRIDES[1] / inverse, HELP**2), fresh=True)
        return newton.solve(stage.within(easing=Easing(smoothing=1 / inverse)), guess, rough, work)

    if found := solve(1 / HELP, W).evaluation:
        W = found.W
    W, _ = _in_strides(solve, W, 1 / HELP, 1 / EPSILON)
    return newton.solve(stage, W, Goal(goal.tolerance, fresh=True), work)


def _in_strides(
    solve: Callable[[float, np.ndarray], Outcome], X: np.ndarray, reached: float, end: float
) -> tuple[np.ndarray, Outcome]:
    """Raise a parameter by factors. Return the last solution, and the outcome of the last try."""
    stride = STRIDES[1]
    while True:
        further = min(reached * stride, end)
        if found := (outcome := solve(further, X)).evaluation:
            X, reached, stride = found.iterate.X, further, min(stride**REGAIN, STRIDES[1])
        else:
            stride = math.sqrt(further / reached)
        if reached == end or stride < STRIDES[0]:
            return X, outcome
