"""The derivatives of a run's states in its parameters, from the equations of its own stages.

Each stage R(X, θ) = 0 gives J dX = −dR, with the exact Jacobian J. For dR, the problem
at a slightly changed θ evaluates the residual at the same X. Steps and orders are those of the run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...mesh.spaces.reductions import combine
from ...physics.discretization import Discretization
from ...physics.fields.currents import inflows_after
from ...physics.fields.start import first_instant
from ...physics.interfaces.context import Context, Stage, Start
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import State
from ...physics.interfaces.term import Evaluation
from ...physics.variables.border import VariableBorder
from ...physics.variables.equations import HISTORY
from ...physics.variables.options import initial_values
from ...run import Run
from .changes import Change, PerturbedProblem
from .surface_tangent import SurfaceTangent


class Tangents:
    """Carries the changes that the parameters make along with a run. All ranks use it together.

    `perturbed` has the discretisation for each parameter's change. `wants_fluxes` tells of a time
    whether fluxes are measured then.
    """

    def __init__(
        self, perturbed: Sequence[Discretization], run: Run, wants_fluxes: Callable[[float], bool]
    ) -> None:
        self._problems = [
            PerturbedProblem.beside(run, discretization) for discretization in perturbed
        ]
        self._run = run
        self._wants_fluxes = wants_fluxes
        # The run's latest states are known by their U, each with its changes by parameter.
        self._changes: list[tuple[np.ndarray, list[Change]]] = []
        self._changes.append((run.history.state.U, self._initial_changes(perturbed)))

    def changes_of(self, state: State | Start) -> list[Change]:
        """The changes of one of the run's latest states, by parameter."""
        if not self._problems:
            return []
        return next(changes for U, changes in self._changes if U is state.U)

    def follow(self) -> None:
        """Find the changes in the stages of the latest step. Call it after each step."""
        if not self._problems:
            return
        for state, evaluation, (weights, sources, _) in self._run.report.stages:
            assert state.stage
            by_source = [self.changes_of(source) for source in sources]
            histories = [_combined(weights, changes) for changes in zip(*by_source, strict=True)]
            changes = self._solve(state, state.stage, histories, evaluation.iterate.X)
            self._changes.append((state.U, changes))
        still_needed = {id(state.U) for state in self._run.history.past}
        self._changes = [(U, changes) for U, changes in self._changes if id(U) in still_needed]

    def _initial_changes(self, perturbed: Sequence[Discretization]) -> list[Change]:
        """The changes at t = 0: those of the initial data, and of the fields that these make."""
        state, original = self._run.history.state, self._run.discretization
        is_stored = original.equations.fields.stored[:, None]
        variables = initial_values(original.problem.variables)
        of_data = [
            Change(
                W=0 * state.W,
                U=(discretization.initial.moments - state.U) * is_stored,
                variables=initial_values(discretization.problem.variables) - variables,
            )
            for discretization in perturbed
        ]
        for k, discretization in enumerate(perturbed):
            if state.surface and discretization.surface:
                U = discretization.surface.discretization.initial.moments - state.surface.U
                of_data[k] = of_data[k]._replace(surface=Change(0 * U, U, variables))
        if not perturbed or is_stored.all():
            return of_data
        of_fields = self._solve(state, first_instant(state, state.scales), of_data, None)
        return [
            data._replace(W=fields.W * ~is_stored, U=np.where(is_stored, data.U, fields.U))
            for data, fields in zip(of_data, of_fields, strict=True)
        ]

    def _solve(
        self, state: State, stage: Stage, histories: Sequence[Change], X: np.ndarray | None
    ) -> list[Change]:
        """By parameter, the change of a stage's state, from the change of its history.

        X solves the stage, before any mending. If it is None, the state's own coordinates do.
        """
        context = stage.context
        with_fluxes = self._wants_fluxes(context.time)
        tangent = _TangentEquation(self._run, state, stage, X, with_fluxes=with_fluxes)
        changes = []
        for k, (problem, history) in enumerate(zip(self._problems, histories, strict=True)):
            of_start = self.changes_of(context.start)[k] if context.start else None
            changes.append(tangent.solve(problem, history, of_start))
        return changes


class _TangentEquation:
    """One stage, linearised at its solution X. All parameters share its Jacobian."""

    def __init__(
        self, run: Run, state: State, stage: Stage, X: np.ndarray | None, *, with_fluxes: bool
    ) -> None:
        self._stage = stage
        self._scheme = state.scheme
        self._with_fluxes = with_fluxes
        self._newton = newton = run.method.schemes[state.scheme].newton(stage.context.scales)
        if X is None:
            X = newton.operator.coordinates(state.start)
        linearized = newton.linearize(stage, X)
        self._evaluation, self._residual, _ = linearized
        self._surface = None
        if run.method.surface:
            self._surface = SurfaceTangent(run.method.surface, self._evaluation)

        self._border = None  # the variables' rows and columns, if the stage solves for them
        if isinstance(newton.border, VariableBorder) and newton.border.is_unknown_in(stage):
            self._border = newton.border.jacobian
            self._defect = self._border.combined(self._border.defects(stage, linearized))
        if with_fluxes:
            self._inflows = self._inflows_of(newton.operator, self._evaluation, self._residual)
        mended, _ = newton.operator.mended(self._evaluation)
        self._U = mended.U
        self._W = newton.operator.concluded(mended).W

    def solve(self, problem: PerturbedProblem, history: Change, of_start: Change | None) -> Change:
        """The change of the solution in a perturbed problem, from those of history and start."""
        original = self._stage.context
        operator, stage = problem.stage(self._scheme, self._stage, history, of_start)
        context = stage.context
        if self._surface:
            context = self._surface.posed(context, problem, history, of_start)
        if self._border:
            stage = stage.within(
                histories={HISTORY: original.histories[HISTORY] + history.variables}
            )
        else:
            context = _with_variables_moved(context, history.variables)

        evaluation = operator.evaluate(self._evaluation.iterate.X, context)
        evaluation, context = self._updated(problem, operator, stage, evaluation, context)
        if self._with_fluxes or self._border or self._surface:
            # A second update takes out the curvature, which a wall's penalty would multiply.
            evaluation, context = self._updated(problem, operator, stage, evaluation, context)

        inflows = None
        if self._with_fluxes:
            residual = operator.residual(stage, evaluation)
            inflows = self._inflows_of(operator, evaluation, residual) - self._inflows
        mended, _ = operator.mended(evaluation)
        return Change(
            W=operator.concluded(mended).W - self._W,
            U=mended.U - self._U,
            variables=context.instant.variables - original.instant.variables,
            inflows=inflows,
            surface=self._surface.change(evaluation) if self._surface else None,
        )

    def _updated(
        self,
        problem: PerturbedProblem,
        operator: Operator,
        stage: Stage,
        evaluation: Evaluation,
        context: Context,
    ) -> tuple[Evaluation, Context]:
        """Take one step of Newton's method towards the residual that the run's own stage has."""
        newton, border = self._newton, self._border
        residual = operator.residual(stage, evaluation) - self._residual
        if self._surface:
            update, context = self._surface.update(newton, evaluation, residual)
        else:
            update = newton.exact_update(residual)
        X = evaluation.iterate.X + operator.with_levels_fixed(evaluation.iterate, update)
        evaluation = operator.evaluate(X, context)
        if border and problem.variable_equations:
            defect = border.combined(problem.variable_equations(operator, stage, evaluation))
            of_cells, of_variables = border.answer(defect - self._defect)
            context = _with_variables_moved(context, of_variables)
            X = evaluation.iterate.X + newton.system.coordinates(of_cells)
            evaluation = operator.evaluate(X, context)
        return evaluation, context

    def _inflows_of(
        self, operator: Operator, evaluation: Evaluation, residual: np.ndarray
    ) -> np.ndarray:
        """The rates of inflow. With fields, they are those after the residual has been removed."""
        if self._surface:
            return self._surface.inflows(operator, evaluation)
        if not operator.discretization.equations.fields:
            return operator.inflows(evaluation)
        return inflows_after(operator, evaluation, self._newton.exact_update(residual))


def _combined(weights: np.ndarray, changes: Sequence[Change]) -> Change:
    """The change of a stage's history, from those of the states that it combines.

    Only its U and its variables mean anything, and the same of its surface.
    """
    of_surface = [change.surface for change in changes if change.surface]
    return changes[0]._replace(
        U=combine(weights, [change.U for change in changes]),
        variables=weights @ [change.variables for change in changes],
        surface=_combined(weights, of_surface) if of_surface else None,
    )


def _with_variables_moved(context: Context, change: np.ndarray) -> Context:
    instant = context.instant
    return replace(context, instant=instant.with_variables(instant.variables + change))
