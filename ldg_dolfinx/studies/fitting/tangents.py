"""The derivatives of a run's states in its parameters, from the equations of its own stages.

Each stage R(X, θ) = 0 gives J dX = −dR, with the exact Jacobian J. For dR, the problem
at a slightly changed θ evaluates the residual at the same X. Steps and orders are those of the run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...mesh.spaces.reductions import combine
from ...physics.discretization import Discretization
from ...physics.fields.currents import inflows_after
from ...physics.fields.start import first_instant
from ...physics.interfaces.context import Context, Stage, Start
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import State
from ...physics.interfaces.term import Evaluation
from ...physics.scales.scales import ScaleFinder, Scales
from ...physics.variables.border import VariableBorder
from ...physics.variables.equations import HISTORY, VariableEquations
from ...physics.variables.options import initial_values
from ...run import Run
from ...schemes.scheme import OperatorKeeper


class Change(NamedTuple):
    """What a small change of one parameter does to a state."""

    W: np.ndarray
    U: np.ndarray
    variables: np.ndarray
    inflows: np.ndarray | None = None


class PerturbedProblem:
    """It follows the run's choice of scheme and of sizes."""

    def __init__(self, discretization: Discretization, run: Run) -> None:
        self.discretization, self._find_scales = discretization, ScaleFinder(discretization)
        self.equations = VariableEquations(discretization) if discretization.variables else None
        self._schemes, self._operators = run.method.schemes, dict[str, OperatorKeeper]()
        self._scales: dict[Scales, Scales] = {}
        self._nominal = self.scales(run.integrator.sizes.nominal)

    def scales(self, original: Scales) -> Scales:
        """Its own for the same sizes. The latest are kept, so that its operators' tables last."""
        if original not in self._scales:
            self._scales = {original: self._find_scales(original.density, original.instant)}
        return self._scales[original]

    def operator(self, scheme: str, scales: Scales) -> Operator:
        if scheme not in self._operators:
            operators = self._schemes[scheme].operators_of(self.discretization, self._nominal)
            self._operators[scheme] = operators
        return self._operators[scheme](scales)


class Tangents:
    """If it `wants_fluxes`, the curvature is taken out: a wall's penalty would multiply it."""

    def __init__(
        self, others: Sequence[Discretization], run: Run, wants_fluxes: Callable[[float], bool]
    ) -> None:
        self._others = [PerturbedProblem(other, run) for other in others]
        self._run, self._wants_fluxes = run, wants_fluxes
        state, stored = run.history.state, run.discretization.equations.fields.stored[:, None]
        first = initial_values(run.discretization.problem.variables)
        changes = [
            Change(
                0 * state.W,
                (own.initial.moments - state.U) * stored,
                initial_values(own.problem.variables) - first,
            )
            for own in others
        ]
        if others and not stored.all():
            solved = self._solve(state, first_instant(state, state.scales), changes, None)
            both = zip(changes, solved, strict=True)
            changes = [
                old._replace(W=new.W * ~stored, U=np.where(stored, old.U, new.U))
                for old, new in both
            ]
        self._changes = [(state.U, changes)]

    def of(self, state: State | Start) -> list[Change]:
        """By parameter, for one of the run's latest states."""
        return next(changes for U, changes in self._changes if U is state.U) if self._others else []

    def follow(self) -> None:
        """Call it after each step."""
        for state, found, (weights, sources, _) in self._run.report.stages if self._others else ():
            assert state.stage
            by_parameter = zip(*map(self.of, sources), strict=True)
            histories = [
                own[0]._replace(
                    U=combine(weights, [change.U for change in own]),
                    variables=weights @ [change.variables for change in own],
                )
                for own in by_parameter
            ]
            self._changes.append(
                (state.U, self._solve(state, state.stage, histories, found.iterate.X))
            )
        kept = {id(state.U) for state in self._run.history.past}
        self._changes = [entry for entry in self._changes if id(entry[0]) in kept]

    def _solve(
        self, state: State, stage: Stage, histories: Sequence[Change], X: np.ndarray | None
    ) -> list[Change]:
        """`histories` are the changes of the stage's. X solves it, before any mending."""
        context, changes = stage.context, []
        newton = self._run.method.schemes[state.scheme].newton(context.scales)
        now = newton.linearize(stage, newton.operator.coordinates(state.start) if X is None else X)
        (found, residual, _), border = now, None
        if isinstance(newton.border, VariableBorder) and newton.border.is_unknown_in(stage):
            border = newton.border.jacobian
        defect = border.combined(border.defects(stage, now)) if border else 0
        fluxes = self._wants_fluxes(context.time)

        def rates(operator: Operator, found: Evaluation, residual: np.ndarray) -> np.ndarray:
            if context.scales.stored.all():
                return operator.inflows(found)
            return inflows_after(operator, found, newton.exact_update(residual))

        before = rates(newton.operator, found, residual) if fluxes else 0
        mended, _ = newton.operator.mended(found)
        shown = newton.operator.concluded(mended).W
        for k, (other, history) in enumerate(zip(self._others, histories, strict=True)):
            if start := context.start:  # the edge scheme takes its ranges from there
                start = Start(start.W, start.U + self.of(start)[k].U, start.solved)
            own_context = replace(context, scales=other.scales(context.scales), start=start)
            operator = other.operator(state.scheme, own_context.scales)
            own_context = operator.prepare(own_context)
            own_stage = replace(stage, history=stage.history + history.U)
            if border:
                shifted = context.histories[HISTORY] + history.variables
                own_stage = own_stage.within(histories={HISTORY: shifted})
            else:
                own_context = _with_variables_moved(own_context, history.variables)
            moved = operator.evaluate(found.iterate.X, own_context)
            for _ in range(1 + bool(fluxes or border)):
                update = newton.exact_update(operator.residual(own_stage, moved) - residual)
                moved = operator.evaluate(
                    moved.iterate.X + operator.levelled(moved.iterate, update), own_context
                )
                if border and other.equations:
                    x, y = border.answer(
                        border.combined(other.equations(operator, own_stage, moved)) - defect
                    )
                    own_context = _with_variables_moved(own_context, y)
                    X = moved.iterate.X + newton.system.coordinates(x)
                    moved = operator.evaluate(X, own_context)
            after = (
                rates(operator, moved, operator.residual(own_stage, moved)) - before
                if fluxes
                else None
            )
            moved, _ = operator.mended(moved)
            W, variables = operator.concluded(moved).W, own_context.instant.variables
            changes.append(
                Change(W - shown, moved.U - mended.U, variables - context.instant.variables, after)
            )
        return changes


def _with_variables_moved(context: Context, change: np.ndarray) -> Context:
    instant = context.instant
    return replace(context, instant=instant.with_variables(instant.variables + change))
