"""What a gradient flow adds to a run."""

from functools import cached_property

import numpy as np

from ...base.errors import InputError
from ...base.parallel import total
from ...formulas.rewriting import constants_of
from ...formulas.symbolic import entries
from ...formulas.tracing import varies
from ..discretization import Discretization
from ..fields.derived import first_evaluation, with_derived_fields
from ..interfaces.effect import Combination, Effect, EntropyCheck, SchemeParts, SolverTools
from ..interfaces.state import ENERGY, State
from ..interfaces.term import Term
from .interaction import Interaction
from .terms import ChemicalPotentials, EnergyAccount
from .watch import Watch


class EnergyEffect(Effect):
    """A mobility, an energy, a gradient energy, or a potential that depends on convolutions."""

    obstacle_to_papers_scheme = "a mobility, an energy, or a potential that names a convolution"

    def __init__(self, discretization: Discretization) -> None:
        super().__init__(discretization)
        assert discretization.equations.energies
        self._energies = discretization.equations.energies
        if self._energies.fourth_order:
            self.obstacle_to_explicit_steps = "a gradient energy makes the equation too stiff"

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return discretization.equations.energies is not None

    def terms(self, scheme: SchemeParts) -> list[Term]:
        terms: list[Term] = [EnergyAccount(self.discretization, self._interaction)]
        if self._energies.owners:
            terms.append(ChemicalPotentials(self.discretization))
        return terms

    def initial_state(self, state: State, tools: SolverTools) -> State:
        """Return the state with its chemical potentials, and with its energies in the entropy."""
        state = with_derived_fields(state, list(self._energies.local), tools)
        operator, evaluation = first_evaluation(state, tools)
        shares = operator.free_energy(evaluation, state.W)
        assert shares
        energy, interaction = total(operator.basis.comm, [shares.energy, shares.interaction])
        if not np.isfinite(energy + interaction):
            raise InputError("The energy or the potential is not finite at the initial densities.")
        state = state._replace(entropy=float(state.entropy + energy + interaction))
        state = state.with_extras({ENERGY: float(energy)})
        self._watch.check(state)
        return state

    def conclude(self, state: State, combination: Combination) -> State:
        """Without reactions, sources or flows, count the state's work as a regularisation.

        It then comes only from the scheme's damping of undershoots, and must not excuse a rise of
        the energy.
        """
        discretization, rates = self.discretization, state.rates
        equations = discretization.equations
        N = equations.fields.first
        supplies = [*entries(equations.f.expression)[:N], *entries(discretization.source())[:N]]
        if equations.carried or equations.manufactured or any(term != 0 for term in supplies):
            return state
        rates = rates._replace(regularization=rates.regularization - rates.work, work=0.0)
        return state._replace(rates=rates)

    def entropy_check(self, check: EntropyCheck) -> EntropyCheck:
        """Check the steps only if the flow has a free energy, on which no work is done."""
        energies, equations = self._energies, self.discretization.equations
        data = [energies.users_potential.expression, energies.energy.expression, energies.kappa]
        data += [law.expression for law in equations.convolutions.operands]
        is_work_done = any(map(varies, data)) or constants_of(*data)
        has_free_energy = equations.temperature is not None and self._interaction.has_energy
        highest_order = check.highest_order if has_free_energy and not is_work_done else 0
        return check._replace(convex=False, highest_order=highest_order)

    def check(self, state: State, tools: SolverTools) -> None:
        self._watch.check(state)

    @cached_property
    def _interaction(self) -> Interaction:
        return Interaction(self.discretization)

    @cached_property
    def _watch(self) -> Watch:
        return Watch(self.discretization)
