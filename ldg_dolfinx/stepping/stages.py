"""Solving one implicit stage without the user's help: Newton first, then what else may work."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..systems.scheme import Evaluation, Scheme
from ..systems.system import Stage
from .linear import LinearSolver
from .newton import Counts, Newton, NotConverged
from .options import Solver

type Continuation = Callable[[Newton, Stage, np.ndarray], np.ndarray]
"""Finds a good guess, from the coordinates of the state before."""


class StageSolver[E: Evaluation]:
    """Of the two `linear` solvers, the second takes over where the first fails."""

    def __init__(
        self,
        scheme: Scheme[E],
        options: Solver,
        tolerance: float,
        counts: Counts,
        continuation: Continuation | None,
        linear: tuple[LinearSolver, LinearSolver],
    ) -> None:
        self._scheme, self._jacobian, self._counts = scheme, options.jacobian, counts
        self._linear, self._continuation = linear, continuation
        self.newton = Newton(scheme, options, tolerance, counts, linear[0])

    def solve(
        self, stage: Stage, previous: np.ndarray, predicted: np.ndarray, patience: int | None = None
    ) -> E:
        """After `patience` iterations, the first attempt counts as failed."""
        newton, guess = self.newton, previous
        if self._jacobian != "frozen" and predicted is not previous:
            guess = previous + self._scheme.restrained(previous, predicted - previous)
        try:
            return newton.solve(stage, guess, self._jacobian, patience=patience)
        except NotConverged:
            if newton.blames_linear_solver and newton.use(self._linear[1]):
                with suppress(NotConverged):
                    return newton.solve(stage, guess, self._jacobian, patience=patience)
                newton.use(self._linear[0])
            if self._continuation is None:
                raise
        self._counts.continuations += 1
        return newton.solve(stage, self._continuation(newton, stage, previous), "fresh")
