"""The derivatives of a run's states in its parameters, from the equations of its own stages.

Each stage R(X, θ) = 0 gives J dX = −dR, with the exact Jacobian J. For dR, a twin of the problem
at a slightly changed θ evaluates the residual at the same X. Steps and orders are those of the run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...discrete.discretization import Discretization
from ...discrete.scales import Gauge, Scales
from ...edge.scheme import EdgeScheme
from ...fields.currents import inflows_after
from ...stepping import formulas
from ...stepping.schemes import Schemes
from ...stepping.state import Change, State
from ...stepping.stepper import first_instant
from ...systems.scheme import Scheme, inflows


class Twin:
    """It follows the run's choice of scheme and of sizes."""

    def __init__(self, discretization: Discretization, schemes: Schemes) -> None:
        self.discretization, self._schemes = discretization, schemes
        self._gauge = Gauge(discretization.physics, discretization.basis, discretization.volumes)
        self._made: dict[bool, tuple[Scheme[Any], Scheme[Any], Scales]] = {}

    def like(self, scheme: Scheme[Any]) -> Scheme[Any]:
        edge, scales = isinstance(scheme, EdgeScheme), scheme.scales
        original, own, followed = self._made.get(edge, (None, None, None))
        if own is None or original is not scheme:
            own = self._schemes.twin(self.discretization, self._gauge, edge=edge)
        if original is not scheme or followed is not scales:
            own.rescale(self._gauge(scales.density, scales.time))
        self._made[edge] = scheme, own, scales
        return own


class Tangents:
    """A stepper calls it after each stage.

    Where it `wants_fluxes`, the curvature is taken out too: a wall's penalty would multiply it.
    """

    def __init__(
        self, twins: Sequence[Twin], schemes: Schemes, wants_fluxes: Callable[[float], bool]
    ) -> None:
        self._twins, self._schemes, self._wants_fluxes = twins, schemes, wants_fluxes

    def start(self, state: State) -> State:
        stored = self._twins[0].discretization.physics.fields.stored[:, None]
        changes = [
            Change(0 * state.W, (twin.discretization.initial.moments - state.U) * stored)
            for twin in self._twins
        ]
        state = replace(state, changes=changes)
        if stored.all():
            return state
        stage = first_instant(state, self._schemes.maker(state).scales)
        solved = self(replace(state, stage=stage), np.ones(1), [state]).changes
        both = zip(changes, solved, strict=True)
        changes = [Change(new.W * ~stored, np.where(stored, old.U, new.U)) for old, new in both]
        return replace(state, changes=changes)

    def __call__(self, new: State, weights: np.ndarray, states: Sequence[State]) -> State:
        assert new.stage
        made: tuple[Scheme[Any], Any] = self._schemes.edge() if new.edge else self._schemes.paper()
        (scheme, solver), stage, changes = made, new.stage, []
        X = scheme.coordinates(new.W, new.U)
        found, residual = solver.newton.linearize(stage, X)
        fluxes, update = self._wants_fluxes(stage.time), solver.newton.exact_update

        def rates(scheme: Scheme[Any], X: np.ndarray, residual: np.ndarray) -> np.ndarray:
            if self._schemes.depletion:
                return inflows_after(scheme, X, update(residual))
            return inflows(scheme, X)

        before = rates(scheme, X, residual) if fluxes else 0
        for k, twin in enumerate(self._twins):
            own = twin.like(scheme)
            own.set_time(stage.time)
            if isinstance(own, EdgeScheme) and isinstance(scheme, EdgeScheme) and stage.time:
                own.follow_like(scheme)
            history = stage.history + formulas.combine(weights, [s.changes[k].U for s in states])
            own_stage, own_X, moved = replace(stage, history=history), X, own.evaluate(X)
            for _ in range(1 + fluxes):
                step = update(own.constraints.residual(own_stage, moved, scheme.scales) - residual)
                own_X = own_X + own.constraints.levelled(own_X, step)
                moved = own.evaluate(own_X)
            change = Change(moved.W - found.W, moved.U - found.U)
            if fluxes:
                after = rates(own, own_X, own.constraints.residual(own_stage, moved, scheme.scales))
                change = change._replace(inflows=after - before)
            changes.append(change)
        return replace(new, changes=changes)
