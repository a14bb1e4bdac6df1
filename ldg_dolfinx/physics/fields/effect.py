"""What fields add to a run."""

from functools import cached_property

import numpy as np

from ...formulas.tracing import reads, varies
from ..discretization import Discretization
from ..interfaces.effect import Effect, EntropyCheck, SchemeParts, SolverTools
from ..interfaces.state import Solved, State
from ..interfaces.term import Term
from ..scales.convergence import Criterion
from ..scales.norm import Norm
from ..scales.scales import Scales
from ..source import Source
from .collapse import Collapse
from .contacts import is_undriven
from .contrast import FieldContrast
from .convergence import FieldCriterion
from .currents import refined_inflows
from .depletion import Depletion
from .equilibrium import equilibrium
from .exhaustion import Exhaustion
from .norm import FieldNorm
from .start import with_fields
from .term import FieldConstraints


class FieldEffect(Effect):
    """Potentials that the densities make, such as an electric one."""

    obstacle_to_explicit_steps = "a field needs a linear solve in each stage"
    keeps_scheme_on_branches = True

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.equations.fields)

    def terms(self, scheme: SchemeParts) -> list[Term]:
        discretization, diffusion = self.discretization, scheme.diffusion
        fixed_charges = Source(discretization, diffusion.places)
        return [FieldConstraints(discretization, fixed_charges, diffusion, pin=scheme.pins_levels)]

    def initial_state(self, state: State, tools: SolverTools) -> State:
        return with_fields(state, tools)

    def steady_state(self, start: State, stop: float, tools: SolverTools) -> Solved | None:
        """Return thermal equilibrium, if nothing drives the problem."""
        has_variables = len(start.instant.variables) > 0
        if has_variables or not is_undriven(self.discretization, start.scales.w):
            return None
        time = min(stop, float(start.scales.diffusion_times.min()))
        return equilibrium(start, time, tools)

    def norm(self) -> Norm:
        return FieldNorm(self.discretization, Depletion(self.discretization))

    def criterion(self) -> Criterion:
        return FieldCriterion(self.discretization, Depletion(self.discretization))

    def entropy_check(self, check: EntropyCheck) -> EntropyCheck:
        """Restrict the check to what holds with the fields' energy.

        That energy is not convex if a field attracts, and has no known balance if work is done on
        the fields. The two schemes' values of it differ by their errors.
        """
        return EntropyCheck(
            convex=check.convex and not self.discretization.equations.fields.attract,
            highest_order=0 if self._is_work_done_on_fields() else check.highest_order,
            across_schemes=False,
        )

    def contrasts(
        self, ratios: list[float], state: State, scales: Scales, *, is_ahead: bool
    ) -> list[float]:
        return self._contrast.contrasts(ratios, state, scales, is_ahead=is_ahead)

    def objection(self, state: State) -> str:
        return self._contrast.objection(state)

    def check(self, state: State, tools: SolverTools) -> None:
        """Raise if a density has collapsed into a cell, or is used up where a wall draws on it."""
        self._collapse.check(state, tools.sizes.extent.density)
        if state.time:
            operator = tools.operator(state.scheme, state.scales)
            self._exhaustion.check(state, solves_for_density=operator.solves_for_density)

    def inflows(self, state: State, X: np.ndarray, tools: SolverTools) -> np.ndarray | None:
        """Return the rates without the round-off of the currents. In equilibrium they are 0."""
        if state.stage is None:
            return None
        if state.stage.context.easing.equilibrium:
            return np.zeros((len(self.discretization.walls), len(state.mass)))
        return refined_inflows(state, X, tools)

    def _is_work_done_on_fields(self) -> bool:
        """Say whether a field's data vary in time or with other unknowns, or a membrane names it.

        The entropy does not count such work.
        """
        discretization, equations = self.discretization, self.discretization.equations
        for membrane_faces in discretization.membrane_faces:
            if set(membrane_faces.membrane.flux) & set(equations.fields.names):
                return True
        for j in equations.fields.rows:
            data = [discretization.source()[j]]
            data += [wall.values.get(j, wall.flux.expression[j]) for wall in discretization.walls]
            if equations.manufactured:
                data.append(equations.exact)
            if any(varies(datum) or reads(datum) - {j} for datum in data):
                return True
        return False

    @cached_property
    def _contrast(self) -> FieldContrast:
        return FieldContrast(self.discretization)

    @cached_property
    def _collapse(self) -> Collapse:
        return Collapse(self.discretization)

    @cached_property
    def _exhaustion(self) -> Exhaustion:
        return Exhaustion(self.discretization)
