"""Putting a run's method together. The steps never ask what kinds of physics a problem has."""

import math
from dataclasses import replace

import numpy as np

from . import memory, notices
from .data.timeline import SAME, just_before
from .discrete.contacts import is_undriven
from .discrete.discretization import Discretization, memory_needed
from .discrete.sizes import Sizes
from .edge.fronts import Fronts
from .errors import concerning
from .fields.convergence import FieldCriterion
from .fields.currents import refined_inflows
from .fields.depletion import Depletion
from .fields.equilibrium import equilibrium
from .fields.norm import FieldNorm
from .fields.selection import FieldSchemeSelector
from .fields.start import with_fields
from .jit.tracing import reads, varies
from .problem import have_rates
from .stepping.choice import may_be_explicit
from .stepping.control import tolerances
from .stepping.convergence import Criterion
from .stepping.guards import EntropyGuard
from .stepping.integrator import Integrator, Report
from .stepping.norm import Norm
from .stepping.options import Solver, Time
from .stepping.schemes import Schemes
from .stepping.selection import SchemeSelector
from .stepping.stages import StageSolver
from .stepping.state import History, State
from .stepping.stepper import Link
from .terms.context import Context
from .terms.operator import Operator
from .terms.term import Evaluation


class Method:
    """Close it when the run is over."""

    def __init__(
        self, discretization: Discretization, sizes: Sizes, time: Time, options: Solver
    ) -> None:
        own, fronts = discretization, Fronts(discretization, sizes.nominal)
        self._own, self._has_fields, self._sizes = own, bool(own.physics.fields), sizes
        if self._has_fields:
            depletion = Depletion(own)
            selector: SchemeSelector = FieldSchemeSelector(own, sizes, fronts.ranges)
            criterion: Criterion = FieldCriterion(own, depletion)
            norm: Norm = FieldNorm(own, fronts, depletion)
        else:
            selector = SchemeSelector(own, sizes, fronts.ranges)
            criterion, norm = Criterion(own), Norm(own, fronts)
        self.schemes = Schemes(own, fronts, sizes.nominal, selector, criterion, options)
        self._solver = solver = StageSolver(
            *(own, sizes, selector, self.schemes, tolerances(time, options)),
            fixed_steps=time.control in ("fixed", "growth"),
        )
        guard = _entropy_guard(own, solver.tolerances.tight)
        self._explicit = may_be_explicit(own, time, options, selector.prefers_paper)
        shortage = ""
        if time.explicit is not True:
            shortage = _shortage(own, avoidable=self._explicit and not selector.prefers_paper)
        if shortage:
            time = replace(time, explicit=True)
        self.integrator = Integrator(
            own, sizes, solver, guard, norm, time, explicit=self._explicit, shortage=shortage
        )

    def begin(self) -> History:
        """The history at t = 0."""
        sizes, solver = self._sizes, self._solver
        smooth = not sizes.extent.touches_edge
        state = solver.diagnostics.initial_state(
            sizes.first, sizes.nominal.inner_state, smooth=smooth
        )
        history = self._begun(state)
        if (algebraic := ~have_rates(self._own.problem.variables)).any():
            values = np.where(algebraic, self.integrator.balanced(history), state.variables)
            self.schemes.forget()
            history = self._begun(state._replace(variables=values, variable_record=abs(values)))
        return history

    def _begun(self, state: State) -> History:
        self._own.physics.hold(state.variables)
        if self._own.potential.varies:
            state = self._solver.diagnostics.with_potential_energy(state)
        if self._has_fields:
            state = with_fields(state, self._solver, self._sizes)
        forced = self.integrator.time.explicit is True
        edge = forced or self._solver.selector.takes_edge(state, state.scales, 0.0)
        return self.integrator.begin(state._replace(edge=edge))

    def advance(self, history: History, stop: float) -> tuple[History, Report]:
        """One step. The first towards a steady state may lead to thermal equilibrium at once."""
        start, steady = history.state, self.integrator.time.control == "steady"
        if (
            self._has_fields
            and steady
            and not (start.order or len(start.variables))
            and is_undriven(self._own, start.scales.w)
        ):
            time = min(stop, float(start.scales.diffusion_times.min()))
            if solved := equilibrium(start, time, self._solver):
                state, link = solved.state, Link(*solved, np.zeros(1), [start])
                later = history._replace(
                    past=(state, state._replace(time=0.0)),
                    statistics={**history.statistics, "steps": 1},
                    record=np.maximum(history.record, state.peaks),
                )
                return later, Report([link], [])
        return self.integrator.advance(history, stop)

    def prepare(self, state: State, tau: float) -> None:
        """Make the solver for a step of `tau` from `state`, which checks the options for PETSc."""
        edge = self._solver.selector.takes_edge(state, state.scales, state.time)
        if self._explicit and (edge or self.integrator.time.explicit is True):
            return
        context = Context(state.time, state.scales, tau)
        self.schemes.newton(edge, state.scales, self.schemes.reach(edge, context, sturdy=False))

    def results(self, state: State) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q. It also serves once closed."""
        operator = self.schemes.operator(state.edge, state.scales)
        return operator.results(_evaluate(operator, state))

    def inflows(self, state: State) -> np.ndarray:
        """This rank's share of the rates, as (wall, species)."""
        operator = self.schemes.operator(state.edge, state.scales)
        if state.stage and state.stage.context.easing.equilibrium:
            return np.zeros((len(self._own.walls), len(state.mass)))
        if self._has_fields and state.stage:
            newton = self.schemes.newton(state.edge, state.scales)
            X = _solution(operator, state)
            rates = refined_inflows(newton, state.stage, X, self._solver.tolerances.tight)
            if rates is not None:
                return rates
        return operator.inflows(_evaluate(operator, state))

    def close(self) -> None:
        self.schemes.close()


def _shortage(own: Discretization, *, avoidable: bool) -> str:
    """A sentence if implicit steps do not fit into memory. It raises unless `avoidable`."""
    comm, needed = own.basis.comm, memory_needed(own.basis, own.physics.size)
    if not (lack := memory.lack(comm, needed)):
        return ""
    if not avoidable:
        with concerning("mesh"):
            memory.require(comm, needed)
    notices.warn(f"All steps will be explicit, which can be slow: implicit ones would need {lack}.")
    return f" An implicit step might succeed, but would need {lack}. {memory.ADVICE}"


def _evaluate(operator: Operator, state: State) -> Evaluation:
    """With the data that the state's step saw."""
    start = state.start
    time = just_before(state.time * (1 - SAME))
    context = Context(time, state.scales, start=start, variables=state.variables)
    if state.edge and state.stage:  # some coefficients are those from which the stage set out
        context = replace(context, start=state.stage.context.start)
    return operator.evaluate(_solution(operator, state), context)


def _solution(operator: Operator, state: State) -> np.ndarray:
    """The coordinates before any mending, whose jumps would add false fluxes."""
    return operator.coordinates(state.start) if state.unmended is None else state.unmended


def _entropy_guard(own: Discretization, tolerance: float) -> EntropyGuard:
    fields = own.physics.fields
    # A flow dissipates next to nothing, so the error of a formula of higher order would decide.
    highest = 0 if _pumps_energy(own) else 1 if own.physics.carried else math.inf
    # The two schemes differ in the fields' energy by their errors.
    return EntropyGuard(tolerance, not fields.attract, highest, across_schemes=not fields)


def _pumps_energy(own: Discretization) -> bool:
    """Whether the fields' data vary in time or with other unknowns, or a membrane holds one.

    That does work on the fields, which the entropy does not count.
    """
    physics, fields = own.physics, range(own.physics.fields.first, own.physics.size)
    data = [(j, own.source()[j]) for j in fields]
    data += [(j, physics.exact) for j in fields if physics.manufactured]
    data += [(j, wall.values.get(j, wall.flux.expression[j])) for wall in own.walls for j in fields]
    crossed = {name for sheet in own.sheets for name in sheet.membrane.flux}
    return bool(crossed & set(physics.fields.names)) or any(
        varies(datum) or reads(datum) - {j} for j, datum in data
    )
