"""What variables add to a run."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...base.thresholds import NEGLIGIBLE
from ...formulas.extrapolation import extrapolations
from ...formulas.instant import Instant
from ..discretization import Discretization
from ..interfaces.border import Border
from ..interfaces.context import Context
from ..interfaces.effect import Combination, Effect, SolverTools
from ..interfaces.operator import Operator
from ..interfaces.state import EDGE, History, State
from ..interfaces.system import System
from ..scales.scales import Scales
from .border import REACH, VariableBorder
from .equations import HISTORY
from .jacobian import BorderedJacobian
from .options import have_rates
from .roots import Roots

LARGEST_MAGNITUDES = "variable_record"
"""The name of a state's extra: each variable's largest magnitude so far."""
_BRIEF_STEPS = 1e-10, 1e-15, 1e-20
"""The steps that are tried for a consistent start, as shares of the diffusion time or of the run.

The longest in which nothing moves has the least round-off.
"""
_UNMOVED = 1e-6
"""A relative change below this counts as none, in such a step."""
_SHARE_OF_RECORD = 1e-6
"""Changes of a variable count as absolute ones below this share of its largest magnitude so far."""
_TINY = 1e-300
"""It is added to a size, which may be 0."""


class VariableEffect(Effect):
    """Single numbers that are solved for with the densities. Their values are in each `Instant`."""

    obstacle_to_explicit_steps = "the problem has variables"

    def __init__(self, discretization: Discretization) -> None:
        super().__init__(discretization)
        self._have_rates = have_rates(discretization.problem.variables)

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.problem.variables)

    def border(self, operator: Operator, system: System, ksp: PETSc.KSP) -> Border:
        return VariableBorder(operator, BorderedJacobian(operator, system, ksp))

    def initial_state(self, state: State, tools: SolverTools) -> State:
        values = state.instant.variables
        return state.with_extras({LARGEST_MAGNITUDES: np.abs(values), REACH: np.zeros(len(values))})

    def consistent_start(self, history: History, tools: SolverTools) -> Instant | None:
        """Find the first values of the variables that have a balance. The user's are only guesses.

        They are taken after a step so brief that the balances hold with the same densities.
        """
        if self._have_rates.all():
            return None
        start = history.state
        time = min(tools.end, float(history.diffusion_times.min()))
        for share in _BRIEF_STEPS:
            new = tools.backward_euler(history, share * time)
            if new is None:
                continue
            change = (new.U - start.U) * start.scales.stored[:, None]
            of_densities = tools.norm.of_change(change, new, history)
            difference = np.array([[1, -1]])
            (of_variables,) = self.relative_changes(difference, [new, start], is_brief=True)
            if max(of_densities, of_variables) < _UNMOVED:
                values = np.where(self._have_rates, start.instant.variables, new.instant.variables)
                # A value may lie just below 0, where only the step's rounding defines its root.
                return Instant(start.time, values, new.instant.rounding)
        return start.instant

    def instant_ahead(self, state: State, instant: Instant) -> Instant:
        """Give the instant its rounding, if a variable stands under a root."""
        rounding = self._roots.rounding(state.scales, state.extras[LARGEST_MAGNITUDES], instant)
        return Instant(instant.time, instant.variables, rounding)

    def pose(self, context: Context, combination: Combination) -> Context:
        """Add the variables' history, and a first guess extrapolated to the formula's order."""
        history = combination.weights @ _values(combination.sources)
        recent_states = combination.near[: len(combination.sources) + 1]
        times = tuple([state.time for state in recent_states])
        guess = extrapolations(context.time, times)[-1] @ _values(recent_states)
        return replace(
            context,
            instant=context.instant.with_variables(guess),
            histories={**context.histories, HISTORY: history},
        )

    def conclude(self, state: State, combination: Combination) -> State:
        record = np.maximum(
            combination.near[0].extras[LARGEST_MAGNITUDES], np.abs(state.instant.variables)
        )
        return state.with_extras({LARGEST_MAGNITUDES: record})

    def relative_changes(
        self, weights: np.ndarray, states: Sequence[State], *, is_brief: bool = False
    ) -> np.ndarray:
        """Return by row the largest relative size of that combination among the variables.

        Those that have a balance do not count, since they follow from all else.
        """
        new, old = states[:2]
        changes = weights @ _values(states[: weights.shape[1]])
        before, now = np.abs(old.instant.variables), np.abs(new.instant.variables)
        counted = self._have_rates
        if is_brief:
            # One that more than doubles or halves in such a step is appearing or vanishing.
            counted = counted & (now <= 2 * before) & (now >= before / 2)
        floors = np.maximum(
            _SHARE_OF_RECORD * new.extras[LARGEST_MAGNITUDES], NEGLIGIBLE * new.extras[REACH]
        )
        sizes = np.maximum(np.maximum(before, now), floors) + _TINY
        return (np.abs(changes) * counted / sizes).max(axis=-1, initial=0)

    def needs_edge_scheme(self, state: State, scales: Scales, instant: Instant) -> bool:
        """Stay with the edge scheme once it has taken a step.

        Each change of the scheme would jolt the inflows, and so the variables.
        """
        return state.scheme == EDGE

    @cached_property
    def _roots(self) -> Roots:
        return Roots(self.discretization)


def _values(states: Sequence[State]) -> np.ndarray:
    """Return the variables' values, as (state, variable)."""
    return np.array([state.instant.variables for state in states])
