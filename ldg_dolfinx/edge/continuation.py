"""Leading Newton's method to a solution that it does not find from afar, through easier ones."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..stepping.newton import Newton, NotConverged
from ..systems.reduced import PaperEvaluation, PaperScheme
from ..systems.system import Stage
from .constants import EPSILON, HELP, LIFTS, NEGLIGIBLE, PATIENCE, ROUND_OFF, STRIDES
from .scheme import EdgeEvaluation, EdgeScheme


def without_barrier(
    scheme: EdgeScheme, newton: Newton, stage: Stage, X: np.ndarray, jacobian: str, *, strict: bool
) -> tuple[np.ndarray, EdgeEvaluation | None]:
    """A better guess than X, and its terms if the barrier has nothing to add to them.

    Newton's iterates overshoot a depleted region. The barrier would answer by moving charge.
    """
    try:
        with scheme.unbarred():
            found = newton.solve(stage, X, jacobian, patience=PATIENCE, strict=strict)
    except NotConverged:
        return X, None
    X = scheme.stored(found.U)
    return (scheme.admitted(X, stage.tau), None) if scheme.draws(found) else (X, found)


def in_diffusion(scheme: EdgeScheme, newton: Newton, stage: Stage, X: np.ndarray) -> EdgeEvaluation:
    """Start with more diffusion, in which there are no fronts. Failing that, with shorter steps."""
    for shares in LIFTS:
        with suppress(NotConverged):
            guess = _lifted(scheme, newton, stage, X, shares)
            return newton.solve(stage, guess, "reuse", patience=PATIENCE)
    return newton.solve(stage, _in_length(newton, stage, X), "fresh")


def _lifted(
    scheme: EdgeScheme, newton: Newton, stage: Stage, X: np.ndarray, shares: tuple[float, ...]
) -> np.ndarray:
    try:
        for share in shares:
            scheme.lift(share)
            X = newton.once(stage, X)
            if share == min(filter(None, shares)):
                X = scheme.admitted(X, stage.tau)
    finally:
        scheme.lift(None)
    return X


def _in_length(newton: Newton, stage: Stage, X: np.ndarray) -> np.ndarray:
    """Let the step grow from nothing, so that fronts move a few cells at a time."""
    reached, stride = 0.0, STRIDES[1]
    share = 1 / stride
    while reached < 1:
        try:
            X = newton.roughly(replace(stage, tau=share * stage.tau), X, NEGLIGIBLE, PATIENCE)
            reached, stride = share, min(stride**1.5, STRIDES[1])
        except NotConverged:
            stride = np.sqrt(share / reached) if reached else stride
            if stride < STRIDES[0] or share < ROUND_OFF:
                raise
        share = min(reached * stride, 1) if reached else share / stride
    return X


def in_epsilon(scheme: PaperScheme, newton: Newton, stage: Stage, W: np.ndarray) -> PaperEvaluation:
    """Start from a strong regularisation, and lower it as far as it will go."""

    def solve(level: float) -> np.ndarray:
        scheme.set_level(level)
        return newton.roughly(stage, W, NEGLIGIBLE * min(10 * level, 1e-2))

    own, level, stride = scheme.level, HELP, STRIDES[1]
    try:
        with suppress(NotConverged):
            W = solve(level)
        while level > EPSILON and stride > STRIDES[0]:
            lower = max(level / stride, EPSILON)
            try:
                level, W, stride = lower, solve(lower), min(stride**1.5, STRIDES[1])
            except NotConverged:
                stride = np.sqrt(level / lower)
    finally:
        scheme.set_level(own)
    return newton.solve(stage, W, "fresh")
