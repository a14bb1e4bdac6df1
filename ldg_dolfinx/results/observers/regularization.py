"""Noticing an ε that shapes the result."""

import numpy as np

from ...base import notices
from ...base.parallel import total
from ...physics.interfaces.state import PAPER, SUPPLIERS, History, State
from .observer import ObservedRun, Observer

_SHARE_OF_MASS = 1e-3
"""The share of a species' mass that ε may add or remove."""
_SHARE_OF_DISSIPATION = 1e-2
"""The share of the dissipation so far that ε may account for."""
_ENTROPY_NOISE = 1e-10
"""A dissipation below this share of the entropy's scale is not reported, whatever its cause."""
_OPENING = "The regularisation shapes the result"


class RegularizationCheck(Observer):
    """It warns, once, if ε changes the mass, dissipates much entropy, or seeds empty regions.

    memory: the entropy that ε has dissipated so far, and that which all terms have.
    """

    name = "regularization"

    def __init__(self, run: ObservedRun) -> None:
        discretization = run.discretization
        integrator = run.method.integrator
        basis = discretization.basis
        initial = discretization.initial
        model = discretization.problem.model
        self.memory = [0.0, 0.0]
        self._species = model.species
        self._starts_with_vacuum = initial.lowest[: discretization.equations.size] <= 0
        self._initial_mass = total(basis.comm, basis.masses(initial.moments))
        self._is_active = bool(discretization.space.regularization or integrator.selector.level)
        self._may_seed = model.reaction is not None and integrator.sizes.extent.touches_edge

    def step(self, history: History) -> None:
        if not self._is_active:
            return
        state = history.state
        by_epsilon, by_all = self.memory
        if state.scheme == PAPER:  # In the edge scheme, this rate is that of the flattening.
            by_epsilon += state.dt * state.rates.regularization
        by_all += state.dt * state.rates.dissipation
        self.memory = [by_epsilon, by_all]

    def output(self, history: History) -> None:
        by_epsilon, _ = self.memory
        has_warned = any(text.startswith(_OPENING) for text in notices.kept())
        if not self._is_active or not by_epsilon or has_warned:
            return
        effect = self._notable_effect(history.state)
        if effect:
            notices.warn(
                f"{_OPENING}: by t = {history.state.time:.6g} it {effect}. "
                "Lower it, or remove regularization, its type, penalty and quadrature_degree."
            )

    def _notable_effect(self, state: State) -> str | None:
        """What ε has done to the result, in words, or None if it has done little."""
        count = len(self._species)
        supplied = dict(zip(SUPPLIERS, state.supplied, strict=True))
        shares = np.abs(supplied["regularized"] / state.mass)[:count]
        if shares.max() > _SHARE_OF_MASS:
            name = self._species[shares.argmax()]
            return f"has changed the mass of '{name}' by {shares.max():.1%}"

        by_epsilon, by_all = self.memory
        if by_epsilon > _SHARE_OF_DISSIPATION * by_all + _ENTROPY_NOISE * state.entropy_scale:
            return f"has caused {by_epsilon / by_all:.0%} of the dissipation"

        has_grown = supplied["produced"] > self._initial_mass
        seeded = (self._starts_with_vacuum & has_grown)[:count]
        if self._may_seed and seeded.any():
            return f"has seeded empty regions with '{self._species[seeded.argmax()]}', which grows"
        return None
