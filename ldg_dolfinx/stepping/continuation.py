"""Leading Newton's method to a solution that it does not find from afar, through easier ones."""

import math
import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from ..constants import EPSILON, HELP, LIFTS, NEGLIGIBLE, PATIENCE, ROUND_OFF, STRIDES
from ..terms.context import Easing, Stage
from .iteration import Goal, Outcome
from .newton import Newton


def eased(stage: Stage, easing: Easing) -> Stage:
    return replace(stage, context=replace(stage.context, easing=easing))


def continued(newton: Newton, stage: Stage, goal: Goal, work: Counter[str]) -> Outcome:
    work["continuations"] += 1
    assert stage.context.start
    start = newton.operator.coordinates(stage.context.start)
    if not newton.operator.edge:
        return in_epsilon(newton, stage, start, goal, work)
    for shares in LIFTS:
        guess = _lifted(newton, stage, start, shares, work)
        if guess is not None:
            outcome = newton.solve(stage, guess, Goal(goal.tolerance, patience=PATIENCE), work)
            if outcome.found:
                return outcome
    return _in_length(newton, stage, start, goal, work)


def _lifted(
    newton: Newton, stage: Stage, X: np.ndarray, shares: tuple[float, ...], work: Counter[str]
) -> np.ndarray | None:
    for share in shares:
        easing = replace(stage.context.easing, smoothing=share, unconstrained=share > 0)
        found = newton.solve(
            eased(stage, easing), X, Goal(sys.float_info.max, fresh=True), work
        ).found
        if not found:
            return None
        X = found.point.X
        if share == min(filter(None, shares)):
            X = newton.operator.admit(stage.context, X)
    return X


def _in_length(
    newton: Newton, stage: Stage, X: np.ndarray, goal: Goal, work: Counter[str]
) -> Outcome:
    """Let the step grow from nothing, so that fronts move a few cells at a time."""
    reached, stride = 0.0, STRIDES[1]
    share = 1 / stride
    while reached < 1:
        shorter = replace(stage, context=replace(stage.context, tau=share * stage.context.tau))
        outcome = newton.solve(shorter, X, Goal(NEGLIGIBLE, patience=PATIENCE, fresh=True), work)
        if outcome.found:
            X, reached, stride = outcome.found.point.X, share, min(stride**1.5, STRIDES[1])
        else:
            stride = math.sqrt(share / reached) if reached else stride
            if stride < STRIDES[0] or share < ROUND_OFF:
                return outcome
        share = min(reached * stride, 1) if reached else share / stride
    return newton.solve(stage, X, Goal(goal.tolerance, fresh=True), work)


def in_epsilon(
    newton: Newton, stage: Stage, W: np.ndarray, goal: Goal, work: Counter[str]
) -> Outcome:
    """Start from a strong regularisation, and lower it as far as it will go."""

    def solve(level: float) -> Outcome:
        rough = Goal(NEGLIGIBLE * min(10 * level, 1e-2), fresh=True)
        return newton.solve(eased(stage, Easing(smoothing=level)), W, rough, work)

    level, stride = HELP, STRIDES[1]
    if found := solve(level).found:
        W = found.W
    while level > EPSILON and stride > STRIDES[0]:
        lower = max(level / stride, EPSILON)
        if found := solve(lower).found:
            level, W, stride = lower, found.W, min(stride**1.5, STRIDES[1])
        else:
            stride = math.sqrt(level / lower)
    return newton.solve(stage, W, Goal(goal.tolerance, fresh=True), work)
