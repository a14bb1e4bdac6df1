"""Putting a run's method together from its parts."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..base import memory, notices
from ..base.errors import InputError, concerning
from ..newton.iteration import Goal
from ..newton.linear import Difficulty
from ..newton.newton import Newton
from ..newton.options import Solver
from ..physics.catalogue import effects_of
from ..physics.data.timeline import SAME_TIME, just_before
from ..physics.discretization import Discretization, memory_needed
from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.effect import Combination, EntropyCheck
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.state import History, Solved, State
from ..physics.interfaces.term import Evaluation
from ..physics.scales.norm import Norm
from ..physics.scales.scales import Scales
from ..physics.scales.sizes import Sizes
from ..schemes.pair import Schemes
from ..schemes.scheme import resources_for
from .control import tolerances
from .explicit.choice import may_be_explicit
from .guards import EntropyGuard
from .integrator import Integrator, Report
from .options import Time
from .stepper import SolvedStage
from .surface import EXCHANGED, SurfaceStepping


class Method:
    """The schemes, the solvers and the integrator for one problem. Close it when the run is over.

    It is also the `SolverTools` of the problem's effects. All ranks call each method together.

    surface: what steps the problem's surfaces, if it has any. It is the last of the `effects`.
    """

    def __init__(
        self, discretization: Discretization, sizes: Sizes, time: Time, options: Solver
    ) -> None:
        self.sizes = sizes
        self.effects = effects_of(discretization)
        for_newton = tolerances(time, options)
        self.surface = None
        if SurfaceStepping.applies_to(discretization):
            if options.system == "mixed":
                with concerning("solver.system"):
                    raise InputError('Species on a surface need system = "condensed".')
            self.surface = SurfaceStepping(discretization, time.end or 1.0, for_newton, options)
            self.effects.append(self.surface)
        self._shared = resources_for(discretization, sizes, self.effects, for_newton, options)
        self.schemes = Schemes(self._shared, fixed_steps=time.control in ("fixed", "growth"))
        norms = [effect.norm() for effect in self.effects]
        self.norm = next(filter(None, norms), None) or Norm(discretization)
        self.entropy_check = EntropyCheck()
        for effect in self.effects:
            self.entropy_check = effect.entropy_check(self.entropy_check)

        prefers_paper = self.schemes.selector.prefers_paper
        self._may_be_explicit = may_be_explicit(self.effects, time, options, prefers_paper)
        memory_shortage = ""
        if time.explicit is not True:
            is_avoidable = self._may_be_explicit and not prefers_paper
            memory_shortage = _check_memory(discretization, can_avoid_implicit=is_avoidable)
        if memory_shortage:
            time = replace(time, explicit=True)
        self._is_always_explicit = time.explicit is True
        self.integrator = Integrator(
            schemes=self.schemes,
            guard=EntropyGuard(self.schemes, self.entropy_check),
            norm=self.norm,
            time=time,
            may_be_explicit=self._may_be_explicit,
            surface=self.surface,
            memory_shortage=memory_shortage,
        )
        self.end = self.integrator.end

    def begin(self) -> History:
        """The history at t = 0.

        An effect may find that the variables' initial values do not suit it, and give others. The
        history is then made anew from those.
        """
        sizes = self.sizes
        datum = self._shared.state_builder.initial_state(
            sizes.first, sizes.nominal.inner_state, smooth=not sizes.extent.touches_edge
        )
        history = self._first_history(datum)
        for effect in self.effects:
            instant = effect.consistent_start(history, self)
            if instant is not None:
                self._shared.pool.forget()
                datum = datum._replace(instant=instant)
                history = self._first_history(datum)
        return history

    def advance(self, history: History, stop: float) -> tuple[History, Report]:
        """Take one step that ends at `stop` at the latest.

        Under the control "steady", an effect may replace the first step by the steady state itself.
        """
        if self.integrator.time.control == "steady" and not history.state.order:
            for effect in self.effects:
                solved = effect.steady_state(history.state, stop, self)
                if solved:
                    return _at_rest(history, solved)
        return self.integrator.advance(history, stop)

    def prepare(self, state: State, tau: float) -> None:
        """Make the solver for a step of `tau` from `state`, which checks the options for PETSc."""
        scheme = self.schemes[self.next_scheme(state)]
        if self._may_be_explicit and (self._is_always_explicit or scheme is self.schemes.edge):
            return  # The step may need no solver.
        difficulty = scheme.difficulty(Context(state.instant, state.scales, tau))
        scheme.newton(state.scales, difficulty)

    def results(self, state: State, *, of_surface: bool = False) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q in a state. This may also be called after `close`."""
        operator = self.operator(state.scheme, state.scales)
        if of_surface:
            assert self.surface and state.surface
            state = state.surface
            operator = self.surface.scheme.operator(state.scales)
        return operator.results(_evaluate(operator, state))

    def inflows(self, state: State) -> np.ndarray:
        """This rank's share of the rates at which mass flows in, as (wall, species)."""
        operator = self.operator(state.scheme, state.scales)
        X = _unmended_coordinates(operator, state)
        for effect in self.effects:
            rates = effect.inflows(state, X, self)
            if rates is not None:
                return rates
        rates = operator.inflows(_evaluate(operator, state))
        if state.surface:
            # A fast law is a small difference of large terms, so its stage's value is kept.
            rates += state.surface.extras[EXCHANGED] / operator.basis.comm.size
        return rates

    def close(self) -> None:
        """Free the solvers' PETSc objects."""
        self._shared.pool.close()

    def _first_history(self, state: State) -> History:
        """The history of the initial datum, with what the effects add and with its scheme."""
        for effect in self.effects:
            state = effect.initial_state(state, self)
        scheme = self.schemes.edge.name if self._is_always_explicit else self.next_scheme(state)
        return self.integrator.begin(state._replace(scheme=scheme))

    # The tools of the effects, which `SolverTools` describes.

    def first_scheme(self, scales: Scales) -> str:
        return self.schemes.selector.first_scheme(scales, self.sizes.extent.touches_edge)

    def next_scheme(self, state: State) -> str:
        return self.schemes.choose(state, state.scales, state.instant).name

    def operator(self, scheme: str, scales: Scales) -> Operator:
        return self.schemes[scheme].operator(scales)

    def linearization(self, scheme: str, scales: Scales, *, robust: bool = False) -> Newton:
        difficulty = Difficulty.SEVERE if robust else Difficulty.STIFF
        return self.schemes[scheme].newton(scales, difficulty)

    def solve_tightly(
        self, scheme: str, stage: Stage, guess: np.ndarray, *, fresh: bool = False
    ) -> Evaluation | str:
        goal = Goal(self._shared.tolerances.tight, fresh=fresh)
        newton = self.schemes[scheme].newton(stage.context.scales)
        outcome = newton.solve(stage, guess, goal, Counter())
        return outcome.evaluation or outcome.reason

    def state(self, scheme: str, solution: Evaluation, stage: Stage, supplied: np.ndarray) -> State:
        operator = self.operator(scheme, stage.context.scales)
        return self._shared.state_builder.state(operator, solution, stage, supplied)

    def backward_euler(self, history: History, time: float) -> State | None:
        return self.integrator.backward_euler(history, time)


def _at_rest(history: History, solved: Solved) -> tuple[History, Report]:
    """The history after a step to a steady state. It has that state twice, to show no change."""
    state, start = solved.state, history.state
    later = history._replace(
        past=(state, state.with_time(0.0)),
        statistics={**history.statistics, "steps": 1},
        record=np.maximum(history.record, state.peaks),
    )
    # A steady state has no history, so the start has the weight 0.
    stage = SolvedStage(state, solved.evaluation, Combination(np.zeros(1), [start], [start]))
    return later, Report([stage], [])


def _check_memory(discretization: Discretization, *, can_avoid_implicit: bool) -> str:
    """Check that implicit steps fit into memory, and raise if they neither fit nor can be avoided.

    If they must be avoided, warn and return a sentence for the message of a failed step.
    """
    comm = discretization.basis.comm
    needed = memory_needed(discretization.basis, discretization.equations.size)
    lack = memory.describe_shortage(comm, needed)
    if not lack:
        return ""
    if not can_avoid_implicit:
        with concerning("mesh"):
            memory.require(comm, needed)
    notices.warn(f"All steps will be explicit, which can be slow: implicit ones would need {lack}.")
    return f" An implicit step might succeed, but would need {lack}. {memory.ADVICE}"


def _evaluate(operator: Operator, state: State) -> Evaluation:
    """Evaluate a state's equations with the data that its step saw."""
    # If the state lies on a switch, its step saw the data from before that.
    instant = state.instant.with_time(just_before(state.time * (1 - SAME_TIME)))
    # Some coefficients are frozen at the state from which the stage set out.
    start = state.stage.context.start if state.stage else state.start
    context = Context(instant, state.scales, start=start)
    return operator.evaluate(_unmended_coordinates(operator, state), context)


def _unmended_coordinates(operator: Operator, state: State) -> np.ndarray:
    """The scheme's unknowns X in a state, as they were before its means were mended.

    Mending makes jumps between cells, which would add false fluxes.
    """
    return operator.coordinates(state.start) if state.unmended is None else state.unmended
