"""The list of all physical effects. A new effect needs one entry here, and no other."""

from .convolutions.effect import ConvolutionEffect
from .discretization import Discretization
from .energies.effect import EnergyEffect
from .fields.effect import FieldEffect
from .flow.effect import FlowEffect
from .interfaces.effect import Effect, SchemeParts
from .interfaces.term import Term
from .medium.moving_potential import MovingPotentialEffect
from .membranes.effect import MembraneEffect
from .source import SourceEffect
from .surfaces.exchange import ExchangeEffect
from .variables.effect import VariableEffect
from .walls.effect import WallEffect

EFFECTS: tuple[type[Effect], ...] = (
    SourceEffect,
    WallEffect,
    ExchangeEffect,
    FlowEffect,
    MembraneEffect,
    MovingPotentialEffect,
    ConvolutionEffect,
    FieldEffect,
    EnergyEffect,
    VariableEffect,
)
"""Their terms are evaluated, and their other methods called, in this order."""


def effects_of(discretization: Discretization) -> list[Effect]:
    """Make the effects that the problem has."""
    return [kind(discretization) for kind in EFFECTS if kind.applies_to(discretization)]


def terms_of_effects(discretization: Discretization, scheme: SchemeParts) -> list[Term]:
    """Make the terms that the effects add to a scheme's diffusion, reactions and walls."""
    return [term for effect in effects_of(discretization) for term in effect.terms(scheme)]
