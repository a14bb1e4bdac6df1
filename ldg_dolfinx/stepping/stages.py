"""Solving one implicit stage without the user's help: Newton first, then continuation in ε."""

from contextlib import suppress

import numpy as np

from ..discrete.discretization import DEFAULT_LEVEL
from ..systems.reduced import Evaluation, ReducedScheme
from ..systems.system import Stage
from .newton import Newton, NotConverged
from .options import Solver

_FIRST_LEVELS = (1e-3, 1e-1, 10.0)


class StageSolver:
    """`level` is the default ε in units of the mobility. Once it is on, it stays on."""

    def __init__(self, scheme: ReducedScheme, options: Solver, tolerance: float) -> None:
        discretization = scheme.discretization
        self._scheme, self._jacobian = scheme, options.jacobian
        self._automatic = discretization.space.regularization is None
        self.level = DEFAULT_LEVEL * (self._automatic and discretization.extent.touches_edge)
        self.newton = Newton(scheme, options, tolerance)
        self.continuations = 0

    def solve(self, stage: Stage, previous: np.ndarray, predicted: np.ndarray) -> Evaluation:
        self._scheme.set_level(self.level)
        guess = previous
        if self._jacobian != "frozen" and predicted is not previous:
            move = predicted - previous
            guess = previous + self.newton.damping.fraction(previous, move) * move
        with suppress(NotConverged):
            return self.newton.solve(stage, guess, self._jacobian)
        self.continuations += 1
        return self._continuation(stage, previous)

    def _continuation(self, stage: Stage, guess: np.ndarray) -> Evaluation:
        """Start from a strong regularisation and lower it, each solve starting from the last."""
        for level in _FIRST_LEVELS:
            try:
                reached = self._solve_at(level, stage, guess, final=False)
                break
            except NotConverged:
                if level == _FIRST_LEVELS[-1]:
                    raise
        ratio = 0.1
        while True:
            lower = level * ratio
            final = lower < 1.01 * DEFAULT_LEVEL
            try:
                reached = self._solve_at(
                    DEFAULT_LEVEL if final else lower, stage, reached.W, final=final
                )
            except NotConverged:
                if ratio > 0.5:
                    raise
                ratio = np.sqrt(ratio)
                continue
            level, ratio = lower, max(ratio**1.5, 0.1)
            if final:
                return self._finish(stage, reached)

    def _finish(self, stage: Stage, reached: Evaluation) -> Evaluation:
        if self.level == DEFAULT_LEVEL:
            return reached
        try:
            return self._solve_at(0.0, stage, reached.W, final=True)
        except NotConverged:
            if not self._automatic:
                raise
        self.level = DEFAULT_LEVEL
        return self._solve_at(self.level, stage, reached.W, final=True)

    def _solve_at(
        self, level: float, stage: Stage, guess: np.ndarray, *, final: bool
    ) -> Evaluation:
        convergence = self.newton.convergence
        tolerance = convergence.tolerance
        convergence.tolerance = tolerance if final else max(tolerance, 1e-3 * level)
        self._scheme.set_level(level)
        try:
            return self.newton.solve(stage, guess, "fresh")
        finally:
            convergence.tolerance = tolerance
