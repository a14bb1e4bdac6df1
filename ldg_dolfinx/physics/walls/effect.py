"""What the boundary's conditions add to a run, besides the inflows that each scheme has."""

from ...formulas.tracing import reads
from ..discretization import Discretization
from ..interfaces.effect import Effect, SchemeParts
from ..interfaces.term import Term
from .terms import NarrowFluxes


class WallEffect(Effect):
    def __init__(self, discretization: Discretization) -> None:
        super().__init__(discretization)
        # A flux that answers to the density magnifies what a loose solve leaves of its error.
        self.needs_tight_outputs = any(
            wall.values or reads(wall.flux.expression) for wall in discretization.walls
        )

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.walls)

    def terms(self, scheme: SchemeParts) -> list[Term]:
        if any(pieces.may_be_rough for pieces in self.discretization.flux_pieces):
            return [NarrowFluxes(scheme.diffusion.walls)]
        return []
