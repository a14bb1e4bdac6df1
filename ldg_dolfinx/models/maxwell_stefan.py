"""Maxwell-Stefan diffusion in an ideal gas mixture."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..base import validation
from ..base.errors import InputError
from ..formulas.symbolic import Expr, parameters
from .entropies import VolumeFilling
from .model import Model


def maxwell_stefan(diffusivities: ArrayLike, *, species: Sequence[str] = ()) -> Model:
    """The mole fractions of the first N of N + 1 components, from their binary diffusivities.

    A = B⁻¹ with Bᵢⱼ = δᵢⱼ (1/Dᵢₙ + Σₖ cᵢₖ ρₖ) − cᵢⱼ ρᵢ, where cᵢⱼ = 1/Dᵢⱼ − 1/Dᵢₙ and n is the last
    component. The diagonal of D is ignored.
    """
    D = validation.array("diffusivities", diffusivities, 2)
    size = len(D) - 1
    np.fill_diagonal(D, 1.0)
    if not size or D.shape != D.T.shape or (D <= 0).any() or not np.allclose(D, D.T, 1e-12, 0):
        raise InputError("diffusivities must be a symmetric matrix, positive off its diagonal.")
    last, contrast = parameters(1 / D[:-1, -1]), parameters(1 / D[:-1, :-1] - 1 / D[:-1, -1:])

    def diffusion(rho: Expr) -> list[list[Expr]]:
        B = [[-contrast[i][j] * rho[i] for j in range(size)] for i in range(size)]
        for i in range(size):
            B[i][i] = last[i] + sum(contrast[i][k] * rho[k] for k in range(size) if k != i)
        return _inverse(B)

    return Model(diffusion, VolumeFilling(size), species=species)


def _inverse(B: list[list[Expr]]) -> list[list[Expr]]:
    """Gauss-Jordan in place, since UFL inverts 4×4 at most. B's leading minors are positive."""
    for k in range(len(B)):
        pivot, B[k][k] = 1 / B[k][k], 1
        B[k] = [pivot * entry for entry in B[k]]
        for i in set(range(len(B))) - {k}:
            factor, B[i][k] = B[i][k], 0
            B[i] = [entry - factor * other for entry, other in zip(B[i], B[k], strict=True)]
    return B
