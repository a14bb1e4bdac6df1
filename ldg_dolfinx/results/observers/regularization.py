"""Noticing an ε that shapes the result."""

import numpy as np

from ...base import notices
from ...base.parallel import total
from ...physics.interfaces.state import PAPER, SUPPLIERS, History, State
from .observer import ObservedRun, Observer

_MASS, _DISSIPATION = 1e-3, 1e-2
"""The shares of a species' mass, and of the dissipation so far, that ε may account for."""
_OPENING = "The regularisation shapes the result"


class RegularizationCheck(Observer):
    """`memory` has the entropy that ε has dissipated, and that of all terms."""

    name = "regularization"

    def __init__(self, scene: ObservedRun) -> None:
        own, integrator = scene.discretization, scene.method.integrator
        model, self.memory = own.problem.model, [0.0, 0.0]
        self._species, self._empty = model.species, own.initial.lowest[: own.equations.size] <= 0
        self._first_mass = total(own.basis.comm, own.basis.masses(own.initial.moments))
        self._active = bool(own.space.regularization or integrator.selector.level)
        self._seeds = model.reaction is not None and integrator.sizes.extent.touches_edge

    def step(self, history: History) -> None:
        state = history.state
        if self._active:
            own = (
                state.rates.regularization if state.scheme == PAPER else 0
            )  # else the flattening's
            self.memory = [
                self.memory[0] + state.dt * own,
                self.memory[1] + state.dt * state.rates.dissipation,
            ]

    def output(self, history: History) -> None:
        state = history.state
        said = any(text.startswith(_OPENING) for text in notices.kept())
        if self._active and self.memory[0] and not said and (effect := self._effect(state)):
            notices.warn(
                f"{_OPENING}: by t = {state.time:.6g} it {effect}. "
                "Lower it, or remove regularization, its type, penalty and quadrature_degree."
            )

    def _effect(self, state: State) -> str | None:
        supplied = dict(zip(SUPPLIERS, state.supplied, strict=True))
        shares = np.abs(supplied["regularized"] / state.mass)[: len(self._species)]
        if shares.max() > _MASS:
            name = self._species[shares.argmax()]
            return f"has changed the mass of '{name}' by {shares.max():.1%}"
        own, whole = self.memory
        if own > _DISSIPATION * whole + 1e-10 * state.entropy_scale:
            return f"has caused {own / whole:.0%} of the dissipation"
        grown = self._empty & (supplied["produced"] > self._first_mass)
        grown = grown[: len(self._species)]
        if self._seeds and grown.any():
            return f"has seeded empty regions with '{self._species[grown.argmax()]}', which grows"
        return None
