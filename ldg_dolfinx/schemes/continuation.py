"""Leading Newton's method to a solution that it does not find from afar, through easier ones.

Each scheme has its own way. All ranks call each function together.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..newton.iteration import PATIENCE, Goal, Outcome
from ..newton.newton import Newton
from ..physics.interfaces.context import Easing, Stage
from .paper.regularization import DEFAULT_EPSILON, STRONGEST_EPSILON

_ADDED_DIFFUSION = (0.3, 0.1, 4e-2, 2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4)
"""The shares of the diffusivity that are added to A, for one iteration each, to start a long step.
A front then lies too far out and draws back, which takes no more iterations on a finer mesh."""
_LONGEST_STRIDE = 10.0
"""A *stride* is the factor between the parameters of two solves in a row. This is the largest."""
_SHORTEST_STRIDE = 1.05
"""A continuation gives up once it would need a smaller factor than this."""
_STRIDE_REGAIN = 1.5
"""A success raises the stride to this power. That gives back less than the root that a failure has
taken, so the two never cycle."""
_ROUGH_TOLERANCE = 1e-3
"""The tolerance of a solve whose solution is only the guess for the next."""
_SHORTEST_SHARE = 1e-13
"""The share of a stage's length down to which a shorter stage is tried."""


def through_added_diffusion(
    newton: Newton, stage: Stage, goal: Goal, work: Counter[str]
) -> Outcome:
    """Solve a stage of the edge scheme from one with more diffusion, or else from a shorter one."""
    assert stage.context.start
    start = newton.operator.coordinates(stage.context.start)
    guess = _guess_by_added_diffusion(newton, stage, start, work)
    if guess is not None:
        first_try = Goal(goal.tolerance, patience=PATIENCE, fails_fast=True)
        outcome = newton.solve(stage, guess, first_try, work)
        if outcome.evaluation:
            return outcome
    return _through_shorter_stages(newton, stage, start, goal, work)


def through_regularization(newton: Newton, stage: Stage, goal: Goal, work: Counter[str]) -> Outcome:
    """Solve a stage of the paper's scheme from one with a strong regularisation.

    It lowers ε as far as it can, down to the default, and then tries the stage itself.
    """
    assert stage.context.start
    W = stage.context.start.W

    # The parameter is 1/ε, since `_in_strides` raises its parameter.
    def solve(inverse_epsilon: float, guess: np.ndarray) -> Outcome:
        # There is no use in solving more closely than the next ε will move the solution anyway.
        movement = min(_LONGEST_STRIDE / inverse_epsilon, STRONGEST_EPSILON**2)
        rough = Goal(_ROUGH_TOLERANCE * movement, fresh=True)
        regularized = stage.within(easing=Easing(smoothing=1 / inverse_epsilon))
        return newton.solve(regularized, guess, rough, work)

    first = solve(1 / STRONGEST_EPSILON, W).evaluation
    if first:
        W = first.W
    W, _ = _in_strides(solve, W, reached=1 / STRONGEST_EPSILON, end=1 / DEFAULT_EPSILON)
    return newton.solve(stage, W, Goal(goal.tolerance, fresh=True), work)


def _guess_by_added_diffusion(
    newton: Newton, stage: Stage, X: np.ndarray, work: Counter[str]
) -> np.ndarray | None:
    """Take one iteration from X with each share of added diffusion. It is None if one fails."""
    one_iteration = Goal(sys.float_info.max, fresh=True)  # Any finite residual meets it.
    for share in _ADDED_DIFFUSION:
        easing = replace(stage.context.easing, smoothing=share)
        evaluation = newton.solve(stage.within(easing=easing), X, one_iteration, work).evaluation
        if not evaluation:
            return None
        X = evaluation.iterate.X
    return X


def _through_shorter_stages(
    newton: Newton, stage: Stage, X: np.ndarray, goal: Goal, work: Counter[str]
) -> Outcome:
    """Let the stage's length grow from almost nothing, so that fronts move few cells at a time."""

    def solve(share: float, guess: np.ndarray) -> Outcome:
        shorter = stage.within(tau=share * stage.context.tau)
        rough = Goal(_ROUGH_TOLERANCE, patience=PATIENCE, fresh=True, fails_fast=True)
        return newton.solve(shorter, guess, rough, work)

    share = 1 / _LONGEST_STRIDE
    outcome = solve(share, X)
    while not outcome.evaluation and share > _SHORTEST_SHARE:
        share /= _LONGEST_STRIDE
        outcome = solve(share, X)
    if outcome.evaluation:
        X, outcome = _in_strides(solve, outcome.evaluation.iterate.X, reached=share, end=1.0)
    if not outcome.evaluation:
        return outcome
    return newton.solve(stage, X, Goal(goal.tolerance, fresh=True), work)


def _in_strides(
    solve: Callable[[float, np.ndarray], Outcome], X: np.ndarray, reached: float, end: float
) -> tuple[np.ndarray, Outcome]:
    """Raise a parameter by factors from `reached`, where X is the solution, towards its `end`.

    `solve` takes the parameter and a guess. Return the last solution and the last try's outcome.
    """
    stride = _LONGEST_STRIDE
    while True:
        parameter = min(reached * stride, end)
        outcome = solve(parameter, X)
        if outcome.evaluation:
            X = outcome.evaluation.iterate.X
            reached = parameter
            stride = min(stride**_STRIDE_REGAIN, _LONGEST_STRIDE)
        else:
            stride = math.sqrt(parameter / reached)
        if reached == end or stride < _SHORTEST_STRIDE:
            return X, outcome
