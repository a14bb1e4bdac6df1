"""A mixture of viscous fluids that fill the volume."""

from collections.abc import Sequence

from ..base import validation
from ..formulas.symbolic import Expr, diagonal, parameters
from .entropies import VolumeFilling
from .model import Model


def volume_filling(pressures: Sequence[float], *, species: Sequence[str] = ()) -> Model:
    """The model with Aᵢⱼ = pⱼ ρⱼ (δᵢⱼ − ρᵢ), for any number of species in a solvent.

    p has the `pressures`, and s''A = diag(p).
    """
    p = parameters(validation.positive_list("pressures", pressures))
    indices = range(len(p))

    def diffusion(rho: Expr) -> list[list[Expr]]:
        return [[p[j] * rho[j] * (int(i == j) - rho[i]) for j in indices] for i in indices]

    return Model(diffusion, VolumeFilling(len(p)), species=species, coercivity=diagonal(p))
