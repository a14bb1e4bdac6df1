"""Ending a run at the time when a condition first holds."""

import numpy as np

from ..base.errors import concerning
from ..formulas.graphs.truth import truth
from ..physics.discretization import Discretization
from ..physics.interfaces.state import History, State
from ..physics.measuring.rule_values import RuleEvaluator
from ..physics.measuring.rules import trace_stop
from .integrator import Report
from .method import Method
from .options import Time

_FINER = 0.1
"""The time is located to this share of the tolerance, which leaves the rest to the steps."""
_WITHOUT_CONTROL = 1e-6
"""The tolerance for fixed steps."""


class Stopping:
    """All ranks must use it together."""

    def __init__(self, own: Discretization, method: Method, time: Time) -> None:
        self._own, self._method = own, method
        self._tolerance = _FINER * (time.tolerance or _WITHOUT_CONTROL)
        with concerning("time.stop"):
            self._meter = RuleEvaluator(
                own, trace_stop(own.equations, own.problem, time.stop, truth)
            )

    def holds(self, state: State) -> bool:
        """At t = 0 there are no inflows yet."""
        meter, inflows = self._meter, None
        if meter.needs_inflows:
            if not state.time:
                return False
            inflows = self._own.by_boundary(self._method.inflows(state))
        lowest, highest = self._own.equations.origins.extremes(state.lowest, state.highest)
        extremes = {"lowest": lowest, "highest": highest}
        values = meter.read(state.instant, state.W, inflows, extremes)
        return bool(np.any(meter.formula(state.instant, values[:, None])))

    def advance(self, history: History, stop: float) -> tuple[History, Report, bool]:
        """One step, which is shortened by bisection if the condition then holds."""
        later, report = self._method.advance(history, stop)
        if not self.holds(later.state):
            return later, report, False
        early, least = history.state.time, self._tolerance * later.state.dt
        while later.state.time - early > max(self._tolerance * later.state.time, least):
            middle = (early + later.state.time) / 2
            trial = self._method.advance(history, middle)
            if self.holds(trial[0].state):
                later, report = trial
            elif trial[0].state.time < middle:  # the shorter step was rejected
                return *trial, False
            else:
                early = middle
        return later, report, True
