"""Solving one implicit stage without the user's help: Newton first, then what else may work."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..systems.scheme import Evaluation, Scheme
from ..systems.system import Stage
from .linear import LinearSolver
from .newton import Newton, NotConverged

type Continuation[E: Evaluation] = Callable[[Newton[E], Stage, np.ndarray], E]
"""Solves a stage by way of easier ones, from the coordinates of the state before."""


class StageSolver[E: Evaluation]:
    """Of the two `linear` solvers, the second takes over where the first fails."""

    def __init__(
        self,
        scheme: Scheme[E],
        newton: Newton[E],
        jacobian: str,
        continuation: Continuation[E] | None,
        linear: tuple[LinearSolver, LinearSolver],
    ) -> None:
        self._scheme, self.jacobian, self._counts = scheme, jacobian, newton.counts
        self._linear, self._continuation = linear, continuation
        self._failures = self._pause = 0
        self.newton = newton

    def solve(
        self,
        stage: Stage,
        previous: np.ndarray,
        predicted: np.ndarray,
        patience: int | None = None,
        *,
        strict: bool,
    ) -> E:
        """After `patience` iterations, the first attempt counts as failed."""
        newton, guess = self.newton, previous
        if self.jacobian != "frozen" and predicted is not previous:
            guess = self._scheme.guess(previous, predicted, stage.tau)
        hasty = bool(patience and self._continuation)
        attempt = partial(
            newton.solve, stage, guess, self.jacobian, 0, patience, strict=strict, hasty=hasty
        )
        ways: list[Callable[[], E]] = [attempt]
        if self._continuation:
            self._pause -= 1
            ways.insert(self._pause < 0, partial(self._continued, stage, previous))
        blamed = False
        for sturdy in (False, True):
            if sturdy and not (blamed and newton.use(self._linear[1])):
                break
            for way in ways:
                try:
                    found = way()
                except NotConverged as error:
                    failure, blamed = error, blamed or newton.blames_linear_solver
                else:
                    self._failures *= way is not attempt
                    return found
        else:
            newton.use(self._linear[0])
        raise failure

    def _continued(self, stage: Stage, previous: np.ndarray) -> E:
        """The more steps in a row have needed this, the more start with it."""
        assert self._continuation
        if self._pause < 0:
            self._pause, self._failures = 3**self._failures - 1, min(self._failures + 1, 3)
        self._counts.continuations += 1
        return self._continuation(self.newton, stage, previous)
