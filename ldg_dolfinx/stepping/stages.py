"""Solving one implicit stage without the user's help: Newton first, then continuation in ε."""

import warnings
from contextlib import suppress

import numpy as np

from ..errors import TheoryWarning
from ..systems.reduced import Evaluation, ReducedScheme
from ..systems.system import Stage
from .newton import Newton, NotConverged
from .options import Solver

# A level is the default regularisation's ε in units of the mobility.
DEFAULT_LEVEL = 1e-8
_FAINT_LEVEL = 1e-13
"""Enough for data that are tiny but smooth. More would seed an unstable empty state."""
_EARLY_LEVEL, _HIGHEST_EARLY = 1e-7, 1e-4
_HIGHEST_HELP = 1e-5
_FIRST_LEVELS = (1e-3, 1e-1, 10.0)
_LOWEST_HELP = 1e-13


class StageSolver:
    """`level` is switched on when it is first needed, and stays on. A given ε keeps it off."""

    def __init__(self, scheme: ReducedScheme, options: Solver, tolerance: float) -> None:
        discretization = scheme.discretization
        self._scheme, self._jacobian = scheme, options.jacobian
        self._given = discretization.space.regularization
        self.level = 0.0
        if self._given is None and discretization.extent.near_edge:
            self.level = DEFAULT_LEVEL if discretization.extent.touches_edge else _FAINT_LEVEL
        self.newton = Newton(scheme, options, tolerance)
        self._false_alarm = False

    def level_at(self, time: float) -> float:
        """Until a front has crossed a few cells, the mesh cannot resolve it, and it needs more."""
        if self.level < DEFAULT_LEVEL or not time:
            return self.level
        early = _EARLY_LEVEL * self._scheme.discretization.cell_time / time
        return float(np.clip(early, self.level, _HIGHEST_EARLY))

    def solve(self, stage: Stage, previous: np.ndarray, predicted: np.ndarray) -> Evaluation:
        self._scheme.set_level(self.level_at(stage.time))
        guess = previous
        if self._jacobian != "frozen" and predicted is not previous:
            move = predicted - previous
            guess = previous + self.newton.damping.fraction(previous, move) * move
        if self._false_alarm:
            self.newton.expect(vacuum=self.level > 0)
            self._false_alarm = False
        with suppress(NotConverged):
            return self.newton.solve(stage, guess, self._jacobian)
        if self.newton.expect(vacuum=True):  # one may have opened since the start
            with suppress(NotConverged):
                return self.newton.solve(stage, guess, self._jacobian)
            self._false_alarm = True
        self.newton.counts.continuations += 1
        return self._finish(stage, *self._descend(stage, *self._ascend(stage, previous)))

    def at_level(
        self, level: float, stage: Stage, guess: np.ndarray, tolerance: float = 0
    ) -> Evaluation:
        self._scheme.set_level(level)
        return self.newton.solve(stage, guess, "fresh", tolerance)

    def _ascend(self, stage: Stage, guess: np.ndarray) -> tuple[float, np.ndarray]:
        """A solution with a regularisation strong enough for Newton to find it from afar."""
        for level in _FIRST_LEVELS[:-1]:
            with suppress(NotConverged):
                return level, self._roughly(level, stage, guess)
        return _FIRST_LEVELS[-1], self._roughly(_FIRST_LEVELS[-1], stage, guess)

    def _descend(self, stage: Stage, level: float, W: np.ndarray) -> tuple[float, np.ndarray]:
        """Lower the level by tens, or less where that fails, as far as it will go."""
        lowest = DEFAULT_LEVEL if self._given is None else _LOWEST_HELP
        last, ratio = max(lowest, self.level_at(stage.time)), 0.1
        while level > last and ratio < 0.6:
            lower = level * ratio if level * ratio > 1.01 * last else last
            try:
                level, W, ratio = lower, self._roughly(lower, stage, W), max(ratio**1.5, 0.1)
            except NotConverged:
                ratio = np.sqrt(lower / level)
        return level, W

    def _finish(self, stage: Stage, level: float, W: np.ndarray) -> Evaluation:
        """Solve to the full tolerance, keeping some of the help if nothing else works."""
        levels = [self.level_at(stage.time)]
        if self._given != 0:
            levels += [k * level for k in (1, 3, 10, 100) if levels[0] < k * level <= _HIGHEST_HELP]
        for candidate in levels:
            try:
                solution = self.at_level(candidate, stage, W)
                break
            except NotConverged:
                if candidate == levels[-1]:
                    raise
        if candidate > self.level and self._given is None:
            self.level = DEFAULT_LEVEL
        if candidate > self.level_at(stage.time):
            self.newton.counts.raised_regularizations += 1
            if self._given:
                warnings.warn(
                    f"The regularization {self._given:g} is too weak for some steps, which also "
                    "take a little of the default one. The statistics count them.",
                    TheoryWarning,
                    stacklevel=1,
                )
        return solution

    def _roughly(self, level: float, stage: Stage, guess: np.ndarray) -> np.ndarray:
        return self.at_level(level, stage, guess, tolerance=min(1e-2 * level, 1e-5)).W
