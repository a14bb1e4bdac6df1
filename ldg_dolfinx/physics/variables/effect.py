"""What variables add to a run."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...base.thresholds import FED, NEGLIGIBLE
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

RECORD = "variable_record"
"""The name of a state's extra: each variable's largest magnitude so far."""
_BRIEF_STEPS = 1e-10, 1e-15, 1e-20
"""Of the diffusion time. The longest in which nothing moves has the least round-off."""
_UNMOVED = 1e-6
"""A relative change below this counts as none, in such a step."""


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
        return state.with_extras({RECORD: np.abs(values), REACH: np.zeros(len(values))})

    def consistent_start(self, history: History, tools: SolverTools) -> Instant | None:
        """The initial values of variables that have a balance are only guesses.

        Theirs are taken after a step so brief that the balances hold with the same densities.
        """
        if self._have_rates.all():
            return None
        start, time = history.state, min(tools.end, float(history.diffusion_times.min()))
        for share in _BRIEF_STEPS:
            new = tools.backward_euler(history, share * time)
            if new is None:
                continue
            change = (new.U - start.U) * start.scales.stored[:, None]
            of_densities = tools.norm.of_change(change, new, history)
            (of_variables,) = self.relative_changes(
                np.array([[1, -1]]), [new, start], is_brief=True
            )
            if max(of_densities, of_variables) < _UNMOVED:
                values = np.where(self._have_rates, start.instant.variables, new.instant.variables)
                return start.instant.with_variables(values)
        return start.instant

    def instant_ahead(self, state: State, instant: Instant) -> Instant:
        rounding = self._roots.rounding(state.scales, state.extras[RECORD], instant)
        return Instant(instant.time, instant.variables, rounding)

    def pose(self, context: Context, combination: Combination) -> Context:
        """Their first guess is extrapolated to the formula's order."""
        history = combination.weights @ _values(combination.sources)
        near = combination.near[: len(combination.sources) + 1]
        times = tuple([state.time for state in near])
        guess = extrapolations(context.time, times)[-1] @ _values(near)
        return replace(
            context,
            instant=context.instant.with_variables(guess),
            histories={**context.histories, HISTORY: history},
        )

    def conclude(self, state: State, combination: Combination) -> State:
        record = np.maximum(combination.near[0].extras[RECORD], np.abs(state.instant.variables))
        return state.with_extras({RECORD: record})

    def relative_changes(
        self, weights: np.ndarray, states: Sequence[State], *, is_brief: bool = False
    ) -> np.ndarray:
        """Variables that have a balance do not count, since they follow from all else."""
        new, old = states[:2]
        changes = weights @ _values(states[: weights.shape[1]])
        before, now = np.abs(old.instant.variables), np.abs(new.instant.variables)
        counted = self._have_rates
        if is_brief:
            counted = counted & (now <= 2 * before) & (now >= before / 2)
        floors = np.maximum(FED * new.extras[RECORD], NEGLIGIBLE * new.extras[REACH])
        sizes = np.maximum(np.maximum(before, now), floors) + 1e-300
        return (np.abs(changes) * counted / sizes).max(axis=-1, initial=0)

    def needs_edge_scheme(self, state: State, scales: Scales, instant: Instant) -> bool:
        """A run stays with it, since each change would jolt the inflows and so the variables."""
        return state.scheme == EDGE

    @cached_property
    def _roots(self) -> Roots:
        return Roots(self.discretization)


def _values(states: Sequence[State]) -> np.ndarray:
    """As (state, variable)."""
    return np.array([state.instant.variables for state in states])
