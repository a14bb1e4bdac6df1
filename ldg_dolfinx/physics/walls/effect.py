"""What the boundary's conditions add to a run, besides the inflows that each scheme has."""

from ...formulas.tracing import reads
from ..discretization import Discretization
from ..interfaces.effect import Effect, SchemeParts
from ..interfaces.term import Term
from .terms import NarrowFluxes


class WallEffect(Effect):
    """The conditions on the boundary. Its only term is that of fluxes with narrow features."""

    def __init__(self, discretization: Discretization) -> None:
        super().__init__(discretization)
        # A flux that depends on the density magnifies the error that a loose solve leaves in it.
        self.needs_tight_outputs = any(
            wall.values or reads(wall.flux.expression) for wall in discretization.walls
        )

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.walls)

    def terms(self, scheme: SchemeParts) -> list[Term]:
        if any(refinement.may_be_rough for refinement in self.discretization.flux_pieces):
            return [NarrowFluxes(scheme.diffusion.walls)]
        return []
