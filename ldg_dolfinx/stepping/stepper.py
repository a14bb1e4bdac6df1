"""One step of a given length and order, from the accepted states before it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..discrete.discretization import Discretization
from ..discrete.extremes import peaks
from ..discrete.scales import Scales
from ..edge.accuracy import unseen_growth
from ..edge.bounds import Bounds
from ..edge.constants import FLATTENING, LEAK, NOISE, PATIENCE
from ..edge.continuation import without_barrier
from ..edge.parts import Parts
from ..edge.sizes import Sizes
from ..errors import SolveError
from ..fields.energy import pumps_energy
from ..parallel import largest, total
from ..systems.reduced import PaperEvaluation
from ..systems.scheme import Evaluation, Scheme
from ..systems.system import Stage
from . import formulas
from .guards import creates_entropy
from .newton import NotConverged
from .schemes import Schemes
from .stages import StageSolver
from .state import Diagnostics, State

_LARGEST_RATIO = 8.0
_INSTANT = 1e-40
"""Of the diffusion time: a stage in which no density moves."""


type AfterStage = Callable[[State, np.ndarray, Sequence[State]], State]
"""It may add to a state, whose history combined the others with these weights."""


class Unsafe(Exception):
    """A step of order above 1 failed a guard. The argument names the count to raise."""


class _Inexact(Exception):
    """The loose tolerance may be why the entropy rose."""


def first_instant(start: State, scales: Scales) -> Stage:
    """The stage that finds the fields of the initial densities."""
    return Stage(0.0, _INSTANT * scales.diffusion_times.min(), start.U, instant=True)


class Stepper:
    def __init__(
        self,
        discretization: Discretization,
        parts: Parts,
        sizes: Sizes,
        schemes: Schemes,
    ) -> None:
        self._basis, self._species = discretization.basis, discretization.physics.model.species
        self._parts, self._sizes, self._schemes = parts, sizes, schemes
        self._tolerance = schemes.tolerances.tight
        self._bounds = Bounds(self._basis, discretization.volumes, parts)
        self.diagnostics = Diagnostics(discretization)
        self.after_stage: AfterStage = lambda new, *_: new
        self._fields = discretization.physics.fields
        self._flows = bool(discretization.physics.velocities)
        self._pumped = self._fields and pumps_energy(discretization)

    def with_fields(self, start: State) -> State:
        """The initial state with its fields, by the scheme that goes on from it."""
        regime, sizes = self._schemes.regime, self._sizes
        stage = first_instant(start, sizes.nominal)
        edge = regime.needs_edge or (sizes.extent.touches_edge and not regime.papers)
        for _ in range(2):
            made: tuple[Scheme[Any], StageSolver[Any]] = (
                self._schemes.edge() if edge else self._schemes.paper()
            )
            scheme, solver = made
            guess = scheme.coordinates(start.W, start.U)
            try:
                found = solver.newton.solve(stage, guess, "reuse")
            except NotConverged as failure:
                raise SolveError(
                    f"The fields at t = 0 could not be found: {failure}. Check that their "
                    "boundary conditions have a solution."
                ) from None
            start = self.diagnostics.with_fields(start, scheme, found, stage)
            sizes.follow(start.peaks, 0.0)
            if edge == (edge := regime.wants_edge(start, 0.0)):
                break
        return replace(start, edge=edge)

    def step(self, past: Sequence[State], time: float, order: int) -> State:
        """The state at `time`. `past` lists the accepted states, newest first."""
        self._strict = not self._schemes.tolerances.loose
        try:
            return self._step(past, time, order)
        except _Inexact:
            self._strict = True
            return self._step(past, time, order)

    def _step(self, past: Sequence[State], time: float, order: int) -> State:
        # The step before counts too, as a signed species may pass through zero.
        self._sizes.follow(np.max([state.peaks for state in past[:2]], axis=0), time)
        times = [state.time for state in past[:order]]
        gaps = -np.diff([time, *times])
        if len(times) == order and gaps[0] <= _LARGEST_RATIO * gaps.min():
            tau, weights = formulas.bdf(time, times)
            new = self._stage(time, tau, weights, past[:order], past)
            recent = [new, *(state for state in past[:2] if state.order)]
        else:
            recent = self._runge_kutta(past[0], time)
            new = recent[-1]
        proved = order == 1 and not new.edge and self._strict and not self._fields.attract
        # The two schemes differ in the fields' energy by their errors.
        unknown = self._pumped or (self._fields and new.edge != past[0].edge)
        # A flow dissipates next to nothing, so the formula's own error would decide.
        unknown = unknown or (self._flows and order > 1)
        if not (proved or unknown) and creates_entropy(past[0], new, recent, self._tolerance):
            if order > 1:
                raise Unsafe("entropy_rejections")
            if not self._strict:
                raise _Inexact
            new = self._flattened(past, recent)
        return replace(new, dt=time - past[0].time, order=order)

    def _flattened(self, past: Sequence[State], recent: list[State]) -> State:
        """Redo the backward Euler step to `recent[0]`, with just enough flattening at fronts."""
        (rough, *before), old, schemes = recent, past[0], self._schemes
        stage = Stage(rough.time, rough.time - old.time, old.U)
        fronts = np.zeros(len(old.W))
        if rough.edge or not self._fields:
            fronts = (schemes.distances(rough.W, 2) < 2).any(axis=1) / stage.tau
        schemes.counts.flattened_steps += 1
        for share in FLATTENING if total(self._basis.comm, fronts.any()) else ():
            new = self._by_edge(stage, [old], old.supplied, 1, share * fronts)
            if not creates_entropy(old, new, [new, *before], self._tolerance):
                return self.after_stage(new, np.ones(1), [old])
        schemes.counts.entropy_rises += 1
        schemes.regime.note_rise()
        return rough

    def _runge_kutta(self, start: State, time: float) -> list[State]:
        """A step that needs no history, and whose local error is of order 5."""
        dt, states = time - start.time, [start]
        for stage, row in enumerate(formulas.SDIRK):
            when = time if stage == len(row) - 1 else start.time + dt * row.sum()
            near = sorted(states, key=lambda state: abs(state.time - when))
            weights = formulas.sdirk_stage(stage)
            states.append(self._stage(when, dt * row[stage], weights, states, near))
        return states[1:]

    def _stage(
        self,
        time: float,
        tau: float,
        weights: np.ndarray,
        states: Sequence[State],
        near: Sequence[State],
    ) -> State:
        """The history combines `states`. The guess comes from those `near`, the nearest first."""
        stage = Stage(time, tau, formulas.combine(weights, [state.U for state in states]))
        supplied = formulas.combine(weights, [state.supplied for state in states])
        regime = self._schemes.regime
        by_paper = not regime.wants_edge(near[0], time)
        if by_paper:
            sizes = self._sizes.scales.density
            if len(states) > 1 and self._bounds.shortfall(stage.history, sizes).max() > LEAK:
                raise Unsafe("history_rejections")
            try:
                found = self._by_paper(stage, near)
                self._refuse(self._bounds.forced_with_epsilon(self._sizes.scales, found))
            except NotConverged:
                if not regime.may_fall_back:
                    raise
            else:
                new = self._state(self._schemes.paper()[0], found, stage, supplied)
                if not regime.wants_edge(new, time):
                    return self.after_stage(new, weights, states)
        new = self._by_edge(stage, near, supplied, len(states))
        if regime.papers and by_paper:
            self._schemes.counts.raised_regularizations += 1
            regime.note_fallback()
        return self.after_stage(new, weights, states)

    def _by_paper(self, stage: Stage, near: Sequence[State]) -> PaperEvaluation:
        scheme, solver = self._schemes.paper()
        solved = [state for state in near if state.order] or near[:1]
        guess = self._predict(solved, [state.W for state in solved], stage.time, scheme.scales.w)
        return solver.solve(stage, solved[0].W, guess, strict=self._strict)

    def _by_edge(
        self,
        stage: Stage,
        near: Sequence[State],
        supplied: np.ndarray,
        order: int,
        flattening: np.ndarray | None = None,
    ) -> State:
        (scheme, solver), sizes, old = self._schemes.edge(), self._sizes, near[0]
        start = scheme.stored(old.U)
        # To the full order, since Newton's method stops before it has corrected a small seed.
        moments = [state.U for state in near]
        guess = self._predict(near, moments, stage.time, scheme.scales.density, order)
        guess = start if guess is old.U else scheme.stored(guess)
        while True:
            scheme.set_time(stage.time)
            scheme.follow(old.W, start, flattening)
            found = None
            if self._fields:
                given = scheme, solver.newton, stage, guess, solver.jacobian
                guess, found = without_barrier(*given, strict=self._strict)
            found = found or solver.solve(stage, start, guess, PATIENCE, strict=self._strict)
            new = self._state(scheme, found, stage, supplied)
            # The barrier and the floors must be those of the sizes that the step ends with.
            if not sizes.outgrown(new.peaks):
                break
            sizes.follow(np.maximum(new.peaks, old.peaks), stage.time)
            (scheme, solver), guess = self._schemes.edge(), scheme.stored(found.U)

        # What others lack, they also feed as a lack.
        measure = np.max([sizes.record, scheme.scales.fed(stage.time), scheme.scales.density], 0)
        shortfall, earlier = (self._bounds.shortfall(U, measure) for U in (found.U, old.U))
        if order > 1 and (shortfall - earlier).max() > NOISE:
            raise Unsafe("history_rejections")
        self._refuse(self._bounds.worst(shortfall, LEAK))
        self._refuse(self._bounds.forced(scheme, found, stage.tau))
        growing = largest(self._basis.comm, (np.einsum("cii->ci", found.means.tangent) > 0).any(0))
        self._schemes.regime.note_unseen(old.lowest * (not old.order), scheme.traces, growing > 0)
        limits = np.array([scheme.traces, self._parts.sizes(scheme.scales.density)])
        before, dt = self._bounds.means(old.U), abs(stage.time - old.time)
        return replace(new, edge=True, growth=unseen_growth(scheme, found, before, limits, dt))

    def _state[E: Evaluation](
        self, scheme: Scheme[E], found: E, stage: Stage, supplied: np.ndarray
    ) -> State:
        scheme.constraints.require_neutral(found, scheme.load, stage.time)
        return self.diagnostics.state(scheme, found, stage, supplied)

    def _refuse(self, species: int | None) -> None:
        if species is not None:
            raise NotConverged(f"'{self._species[species]}' is forced out of its bounds")

    def _predict(
        self,
        states: Sequence[State],
        values: list[np.ndarray],
        time: float,
        scale: np.ndarray,
        least: int = 1,
    ) -> np.ndarray:
        """Extrapolate `values`, raising the degree from `least` while the corrections shrink."""
        weights = formulas.corrections(time, [state.time for state in states])
        stacked = np.array([value.ravel() for value in values])
        corrections = (weights @ stacked).reshape(len(weights), *values[0].shape)
        sizes = largest(self._basis.comm, [(peaks(c) / scale).max() for c in corrections])
        guess, last = values[0], np.inf
        for degree, (correction, size) in enumerate(zip(corrections, sizes, strict=True), 1):
            if degree > least and size > 0.7 * last:
                break
            guess, last = guess + correction, size
        return guess
