"""A problem with one parameter slightly changed, and what that does to a state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...physics.discretization import Discretization
from ...physics.interfaces.context import Stage, Start
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import EDGE, PAPER
from ...physics.scales.scales import ScaleFinder, Scales
from ...physics.variables.equations import VariableEquations
from ...run import Run
from ...schemes.scheme import OperatorKeeper, Scheme


class Change(NamedTuple):
    """What a small change of one parameter does to a state, or to the history of a stage.

    W, U: as (owned cell, species, basis function).
    inflows: this rank's share, as (wall, species), at a time at which fluxes are measured.
    surface: the same for the problem's surfaces, if it has any.
    """

    W: np.ndarray
    U: np.ndarray
    variables: np.ndarray
    inflows: np.ndarray | None = None
    surface: "Change | None" = None


class PerturbedProblem:
    """The problem with one parameter changed. It follows the run's choice of scheme and of sizes.

    `schemes` and `nominal` are the run's, by the scheme's name and as in `Sizes`.

    variable_equations: those of its variables, if it has any.
    surface: the same for the problem on its surfaces, if it has any.
    """

    def __init__(
        self, discretization: Discretization, schemes: Mapping[str, Scheme], nominal: Scales
    ) -> None:
        self.discretization = discretization
        self.surface: PerturbedProblem | None = None
        self._find_scales = ScaleFinder(discretization)
        self.variable_equations = None
        if discretization.variables:
            self.variable_equations = VariableEquations(discretization)
        self._schemes = schemes
        self._operators: dict[str, OperatorKeeper] = {}
        self._latest_scales: dict[Scales, Scales] = {}
        self._nominal_scales = self.scales(nominal)

    @classmethod
    def beside(cls, run: Run, discretization: Discretization) -> "PerturbedProblem":
        schemes, surface = run.method.schemes, run.method.surface
        by_name = {PAPER: schemes.paper, EDGE: schemes.edge}
        problem = cls(discretization, by_name, run.integrator.sizes.nominal)
        if surface and discretization.surface:
            on_skin = discretization.surface.discretization
            problem.surface = cls(on_skin, {EDGE: surface.scheme}, surface.sizes.nominal)
        return problem

    def scales(self, of_run: Scales) -> Scales:
        """Its own scales for the same sizes. The latest are kept, so its operators' tables last."""
        if of_run not in self._latest_scales:
            self._latest_scales = {of_run: self._find_scales(of_run.density, of_run.instant)}
        return self._latest_scales[of_run]

    def operator(self, scheme: str, scales: Scales) -> Operator:
        """Its operator in the scheme of this name, for its own `scales`."""
        if scheme not in self._operators:
            self._operators[scheme] = self._schemes[scheme].operators_of(
                self.discretization, self._nominal_scales
            )
        return self._operators[scheme](scales)

    def stage(
        self, scheme: str, of_run: Stage, history: Change, of_start: Change | None
    ) -> tuple[Operator, Stage]:
        """Its operator and its stage, for one of the run's with these changes."""
        start = of_run.context.start
        if start and of_start:  # The edge scheme takes its ranges from there.
            start = Start(start.W, start.U + of_start.U, start.solved)
        context = replace(of_run.context, scales=self.scales(of_run.context.scales), start=start)
        operator = self.operator(scheme, context.scales)
        context = operator.prepare(context)
        return operator, replace(of_run, context=context, history=of_run.history + history.U)
