"""What velocities add to a run."""

from functools import cached_property

from ...base.parallel import any_rank
from ...formulas.instant import Instant
from ..discretization import Discretization
from ..interfaces.effect import Effect, EntropyCheck, SchemeParts
from ..interfaces.state import State
from ..interfaces.term import Term
from ..scales.scales import Scales
from .drift_terms import Drift, ShockDamping
from .flux_jumps import FluxJumps
from .velocity_term import Flow


class FlowEffect(Effect):
    """Velocities that are given, and those that depend on the densities."""

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.equations.carried)

    def terms(self, scheme: SchemeParts) -> list[Term]:
        discretization, places = self.discretization, scheme.diffusion.places
        terms: list[Term] = []
        if discretization.equations.velocities:
            terms.append(Flow(discretization, places, scheme.densities))
        if discretization.equations.drifts:
            terms.append(Drift(discretization, places, scheme.densities))
            if scheme.solves_for_density:
                terms.append(ShockDamping(discretization, places, self._flux_jumps))
        return terms

    def entropy_check(self, check: EntropyCheck) -> EntropyCheck:
        """Check the entropy in steps of order 1 only.

        A flow dissipates next to nothing, so at a higher order the formula's error would decide.
        """
        return check._replace(highest_order=min(check.highest_order, 1))

    def needs_edge_scheme(self, state: State, scales: Scales, instant: Instant) -> bool:
        """Ask for it where a drift's flux jumps in space, and diffusion does not resolve the layer.

        False shocks can stand there, and only the edge scheme damps them.
        """
        if not self.discretization.equations.drifts:
            return False
        unresolved = self._flux_jumps.unresolved(state.U, scales, instant)
        return any_rank(self.discretization.basis.comm, unresolved.any())

    @cached_property
    def _flux_jumps(self) -> FluxJumps:
        return FluxJumps(self.discretization)
