"""Chemotaxis with the cross-diffusion of Hittmeir and Jüngel, which prevents blow-up."""

from collections.abc import Sequence

from ..base import validation
from ..base.errors import InputError
from ..formulas.symbolic import parameter, parameters
from .entropies import Boltzmann, Combined, Quadratic
from .model import Model


def keller_segel(
    delta: float,
    *,
    chi: float = 1.0,
    diffusivities: Sequence[float] = (1.0, 1.0),
    production: float = 1.0,
    decay: float = 1.0,
    species: Sequence[str] = (),
) -> Model:
    """The model ∂ₜρ = div(D₁∇ρ − χρ∇c) and ∂ₜc = D₂Δc + δΔρ + production ρ − decay c.

    The entropy is Boltzmann's for the cells ρ, and χc²/2δ for the signal c, which has no bound.
    """
    signal_weight = validation.positive("chi", chi) / validation.positive("delta", delta)
    D = parameters(validation.positive_list("diffusivities", diffusivities))
    if len(D) != 2:
        raise InputError("diffusivities must be a list of 2 numbers.")
    χ, δ = parameter(chi), parameter(delta)
    gain = parameter(validation.number("production", production, 0))
    loss = parameter(validation.number("decay", decay, 0))
    return Model(
        lambda rho: [[D[0], -χ * rho[0]], [δ, D[1]]],
        Combined(Boltzmann(), Quadratic([signal_weight])),
        reaction=lambda rho: [0, gain * rho[0] - loss * rho[1]],
        species=species,
    )
