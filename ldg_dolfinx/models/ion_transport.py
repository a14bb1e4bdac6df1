"""Ions of finite size in a solvent."""

from collections.abc import Sequence

from ..base import validation
from ..formulas.symbolic import Expr, parameters
from .entropies import VolumeFilling
from .model import Model


def ion_transport(diffusivities: Sequence[float], *, species: Sequence[str] = ()) -> Model:
    """The model with Aᵢⱼ = Dᵢ (ρ₀ δᵢⱼ + ρᵢ), for the solvent's fraction ρ₀.

    s''A is symmetric and positive definite inside, and degenerates where the solvent vanishes.
    """
    D = parameters(validation.positive_list("diffusivities", diffusivities))
    indices = range(len(D))

    def diffusion(rho: Expr) -> list[list[Expr]]:
        solvent = 1 - sum(rho)
        return [[D[i] * (solvent * int(i == j) + rho[i]) for j in indices] for i in indices]

    return Model(diffusion, VolumeFilling(len(D)), species=species)
