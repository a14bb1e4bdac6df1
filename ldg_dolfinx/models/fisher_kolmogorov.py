"""The Fisher-Kolmogorov equation."""

from collections.abc import Sequence

from ..base import validation
from ..formulas.symbolic import parameter
from .entropies import Logistic
from .model import Model


def fisher_kolmogorov(
    diffusivity: float, growth: float = 1.0, *, species: Sequence[str] = ()
) -> Model:
    """The model ∂ₜρ = diffusivity Δρ + growth ρ (1 − ρ), for 0 ≤ ρ ≤ 1."""
    rate = parameter(validation.number("growth", growth))
    return Model(
        validation.positive("diffusivity", diffusivity),
        Logistic(),
        reaction=lambda rho: rate * rho[0] * (1 - rho[0]),
        species=species,
    )
