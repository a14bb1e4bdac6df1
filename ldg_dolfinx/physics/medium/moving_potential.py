"""The work of a potential that changes during a run."""

from dataclasses import replace

import numpy as np

from ...base.parallel import total
from ...formulas.instant import Instant
from ..discretization import Discretization
from ..interfaces.context import Context
from ..interfaces.effect import Combination, Effect, SolverTools
from ..interfaces.state import State

_ENERGY = "potential_energy"
"""The name of ∫ωρV among a state's extras, and among a stage's histories."""


class MovingPotentialEffect(Effect):
    """A potential V that depends on the time, and so does work on the densities.

    It has no term, since V enters through u(w − V). It only adds the power ∫ωρ ∂V/∂t to each
    state's work, with the derivative taken by the stage's own formula. For backward Euler that is
    ∫ωρⁿ(Vⁿ⁺¹ − Vⁿ)/τ, as the entropy inequality needs.
    """

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return discretization.potential.varies

    def initial_state(self, state: State, tools: SolverTools) -> State:
        return state.with_extras({_ENERGY: self._energy(state.U, state.instant)})

    def pose(self, context: Context, combination: Combination) -> Context:
        """Combine the earlier states' energies, each of which is in the potential of its time."""
        energies = [state.extras.get(_ENERGY, 0.0) for state in combination.sources]
        history = float(combination.weights @ energies)
        return replace(context, histories={**context.histories, _ENERGY: history})

    def conclude(self, state: State, combination: Combination) -> State:
        """Add the power: the change of that combination's energy in the new potential, over τ."""
        assert state.stage
        context = state.stage.context
        new_energy = self._energy(state.stage.history, state.instant)
        power = (new_energy - context.histories[_ENERGY]) / context.tau
        state = state._replace(rates=state.rates._replace(work=state.rates.work + power))
        return state.with_extras({_ENERGY: self._energy(state.U, state.instant)})

    def _energy(self, U: np.ndarray, instant: Instant) -> float:
        """Return ∫ωρV over all ranks, for the moments U."""
        share = self.discretization.potential.energy(U, instant)
        return float(total(self.discretization.basis.comm, share))
