"""The list of all effects."""

from ..discrete.discretization import Discretization
from ..fields.effect import FieldEffect
from ..stepping.variable_effect import VariableEffect
from .effect import Effect, SchemeParts
from .flow_effect import FlowEffect
from .membranes import MembraneEffect
from .potential_effect import MovingPotentialEffect
from .source import SourceEffect
from .term import Term
from .wall_effect import WallEffect

EFFECTS: tuple[type[Effect], ...] = (
    SourceEffect,
    WallEffect,
    FlowEffect,
    MembraneEffect,
    MovingPotentialEffect,
    FieldEffect,
    VariableEffect,
)


def effects_of(discretization: Discretization) -> list[Effect]:
    """Those that the problem has."""
    return [kind(discretization) for kind in EFFECTS if kind.applies_to(discretization)]


def terms_of_effects(discretization: Discretization, scheme: SchemeParts) -> list[Term]:
    """The terms that the problem's effects add to a scheme's diffusion, reactions and walls."""
    return [term for effect in effects_of(discretization) for term in effect.terms(scheme)]
