"""What velocities add to a run."""

from functools import cached_property

from ..discrete.discretization import Discretization
from ..discrete.flux_jumps import FluxJumps
from ..discrete.scales import Scales
from ..jit.instant import Instant
from ..parallel import any_rank
from ..stepping.state import State
from .drift import Drift, ShockDamping
from .effect import Effect, EntropyCheck, SchemeParts
from .flow import Flow
from .term import Term


class FlowEffect(Effect):
    """Velocities that are given, and those that depend on the densities."""

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.physics.carried)

    def terms(self, scheme: SchemeParts) -> list[Term]:
        discretization, places = self.discretization, scheme.diffusion.places
        terms: list[Term] = []
        if discretization.physics.velocities:
            terms.append(Flow(discretization, places, scheme.densities))
        if discretization.physics.drifts:
            terms.append(Drift(discretization, places, scheme.densities))
            if scheme.solves_for_density:
                terms.append(ShockDamping(discretization, places))
        return terms

    def entropy_check(self, check: EntropyCheck) -> EntropyCheck:
        """A flow dissipates next to nothing, so the error of a higher order would decide."""
        return check._replace(highest_order=min(check.highest_order, 1))

    def needs_edge_scheme(self, state: State, scales: Scales, instant: Instant) -> bool:
        """Only that scheme damps the false shocks that can stand where a flux jumps in space."""
        if not self.discretization.physics.drifts:
            return False
        unresolved = self._flux_jumps.unresolved(state.U, scales, instant)
        return any_rank(self.discretization.basis.comm, unresolved.any())

    @cached_property
    def _flux_jumps(self) -> FluxJumps:
        return FluxJumps(self.discretization)
