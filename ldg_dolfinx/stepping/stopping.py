"""Ending a run at the time when a condition first holds."""

import numpy as np

from ..base.errors import concerning
from ..formulas.graphs.truth import truth
from ..physics.discretization import Discretization
from ..physics.interfaces.state import History, State
from ..physics.measuring.rule_values import RuleEvaluator
from ..physics.measuring.rules import trace_stop
from ..physics.measuring.with_surfaces import IntegralValues
from .integrator import Report
from .method import Method
from .options import Time

_SHARE_OF_TOLERANCE = 0.1
"""The time is located to this share of the tolerance, which leaves the rest to the steps."""
_TOLERANCE_WITHOUT_CONTROL = 1e-6
"""It stands in for the tolerance if the options have none, as with fixed steps."""


class Stopping:
    """It takes steps until the test in the option `stop` holds. All ranks use it together."""

    def __init__(self, discretization: Discretization, method: Method, time: Time) -> None:
        self._discretization = discretization
        self._method = method
        self._tolerance = _SHARE_OF_TOLERANCE * (time.tolerance or _TOLERANCE_WITHOUT_CONTROL)
        with concerning("time.stop"):
            rule = trace_stop(discretization.equations, discretization.problem, time.stop, truth)
            self._evaluator = RuleEvaluator(discretization, rule)
            numbered = enumerate(request.on_surface for request in rule.requests)
            self._on_surface = {k: integrand for k, integrand in numbered if integrand is not None}
            named = {f"in stop, {k + 1}": integrand for k, integrand in self._on_surface.items()}
            self._integrate_on_surface = IntegralValues(discretization, named)

    def holds(self, state: State) -> bool:
        """Whether the test holds in this state. One that needs the inflows does not at t = 0."""
        discretization, evaluator = self._discretization, self._evaluator
        inflows = None
        if evaluator.needs_inflows:
            if state.time == 0:
                return False
            inflows = discretization.by_boundary(self._method.inflows(state))
        lowest, highest = discretization.equations.origins.extremes(state.lowest, state.highest)
        if discretization.surface and state.surface:
            origins = discretization.surface.discretization.equations.origins
            of_surface = origins.extremes(state.surface.lowest, state.surface.highest)
            lowest, highest = np.hstack([(lowest, highest), of_surface])
        extremes = {"lowest": lowest, "highest": highest}
        values = evaluator.read(state.instant, state.W, inflows, extremes)
        on_surface = self._integrate_on_surface(state.instant, state.W, state.surface_W)
        values[list(self._on_surface)] = on_surface
        return bool(np.any(evaluator.formula(state.instant, values[:, None])))

    def advance(self, history: History, stop: float) -> tuple[History, Report, bool]:
        """Take one step, and say whether the test holds after it.

        If it does, the step is shortened by bisection. Each try sets out from the same history.
        """
        later, report = self._method.advance(history, stop)
        if not self.holds(later.state):
            return later, report, False
        too_early = history.state.time
        # The time is located relative to itself. This floor ends the search if it tends to 0.
        finest = self._tolerance * later.state.dt
        while later.state.time - too_early > max(self._tolerance * later.state.time, finest):
            middle = (too_early + later.state.time) / 2
            shorter, shorter_report = self._method.advance(history, middle)
            if self.holds(shorter.state):
                later, report = shorter, shorter_report
            elif shorter.state.time < middle:
                # The step to the middle was rejected. The run goes on from the one that stands.
                return shorter, shorter_report, False
            else:
                too_early = middle
        return later, report, True
