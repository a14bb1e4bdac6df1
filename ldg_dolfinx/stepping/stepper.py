"""One step of a given length and order, from the accepted states before it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..discrete.extremes import peaks
from ..parallel import largest
from ..systems.reduced import ReducedScheme
from ..systems.system import Stage
from . import formulas
from .guards import Admissibility, check_bounds_unforced, creates_entropy
from .options import Solver
from .stages import StageSolver
from .start import settle
from .state import Diagnostics, State

_LARGEST_RATIO = 8.0


class Unsafe(Exception):
    """A step of order above 1 failed a guard. The argument names the count to raise."""


class Stepper:
    def __init__(self, scheme: ReducedScheme, options: Solver, tolerance: float) -> None:
        self._discretization = scheme.discretization
        self._tolerance = tolerance
        self.stages = StageSolver(scheme, options, tolerance)
        self.diagnostics = Diagnostics(scheme.discretization)
        self._admissibility = Admissibility(scheme.discretization)

    def start(self, initial: State) -> State:
        """What the first step starts from."""
        if not (self.stages.level and self._discretization.extent.touches_edge):
            return initial
        return settle(initial, self._discretization, self.stages, self.diagnostics)

    def step(self, past: Sequence[State], time: float, order: int) -> State:
        """The state at `time`. `past` lists the accepted states, newest first."""
        times = [state.time for state in past[:order]]
        gaps = -np.diff([time, *times])
        if len(times) == order and gaps[0] <= _LARGEST_RATIO * gaps.min():
            tau, weights = formulas.bdf(time, times)
            guess = self._predict(past, time)
            new = self._stage(time, tau, weights, past[:order], past[0].W, guess)
            recent = [new, *(state for state in past[:2] if state.order)]
        else:
            recent = self._runge_kutta(past[0], time)
            new = recent[-1]
        if order > 1 and creates_entropy(past[0], new, recent, self._tolerance):
            raise Unsafe("entropy_rejections")
        return replace(new, dt=time - past[0].time, order=order)

    def _runge_kutta(self, start: State, time: float) -> list[State]:
        """A step that needs no history, and whose local error is of order 5."""
        dt, states = time - start.time, [start]
        for stage, row in enumerate(formulas.SDIRK):
            when = time if stage == len(row) - 1 else start.time + dt * row.sum()
            nearest = min(states[1:] or states, key=lambda state: abs(state.time - when))
            weights = formulas.sdirk_stage(stage)
            guess = self._predict(sorted(states, key=lambda state: abs(state.time - when)), when)
            states.append(self._stage(when, dt * row[stage], weights, states, nearest.W, guess))
        return states[1:]

    def _stage(
        self,
        time: float,
        tau: float,
        weights: np.ndarray,
        states: Sequence[State],
        previous: np.ndarray,
        guess: np.ndarray,
    ) -> State:
        history = formulas.combine(weights, [state.U for state in states])
        if len(states) > 1 and not self._admissibility.holds(history):
            raise Unsafe("history_rejections")
        terms = self.stages.solve(Stage(time, tau, history), previous, guess)
        check_bounds_unforced(self._discretization, terms)
        supplied = formulas.combine(weights, [state.supplied for state in states])
        return replace(self.diagnostics.state(time, terms, supplied, tau), order=1)

    def _predict(self, past: Sequence[State], time: float) -> np.ndarray:
        """Extrapolate w, raising the degree as long as the corrections shrink."""
        solved = [state for state in past if state.order] or [past[0]]
        times, scale = [state.time for state in solved], self._discretization.scales.w
        stacked = np.array([state.W.ravel() for state in solved])
        corrections = (formulas.corrections(time, times) @ stacked).reshape(
            len(solved) - 1, *past[0].W.shape
        )
        sizes = largest(self._discretization.comm, [(peaks(c) / scale).max() for c in corrections])
        guess, last = solved[0].W, np.inf
        for correction, size in zip(corrections, sizes, strict=True):
            if size > 0.7 * last:
                break
            guess, last = guess + correction, size
        return guess
