"""The terms that a problem needs in either scheme, besides its diffusion and its walls."""

from ufl.classes import Zero

from ..discrete.discretization import Discretization
from .diffusion import Diffusion
from .drift import Drift
from .faces import Densities
from .fields import FieldConstraints
from .flow import Flow
from .membranes import MembraneFlux
from .source import Source
from .term import Term
from .walls import NarrowFluxes


def shared_terms(
    own: Discretization, diffusion: Diffusion, densities: Densities, *, pin: bool
) -> list[Term]:
    """Unless they `pin` a field that floats, the Jacobian is singular."""
    physics, terms = own.physics, list[Term]()
    source = Source(own, diffusion.places)
    if physics.manufactured or not isinstance(own.source(), Zero):
        terms.append(source)
    if any(pieces.may_be_rough for pieces in own.flux_pieces):
        terms.append(NarrowFluxes(diffusion.walls))
    if physics.velocities:
        terms.append(Flow(own, diffusion.places, densities))
    if physics.drifts:
        terms.append(Drift(own, diffusion.places, densities))
    terms += [MembraneFlux(own, sheet, densities) for sheet in own.sheets]
    if physics.fields:
        terms.append(FieldConstraints(own, source, diffusion, pin=pin))
    return terms
