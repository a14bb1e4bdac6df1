"""Maxwell-Stefan diffusion in an ideal gas mixture."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..base import validation
from ..base.errors import InputError
from ..formulas.symbolic import Expr, parameters
from .entropies import VolumeFilling
from .model import Model

_SYMMETRY_TOLERANCE = 1e-12
"""Dᵢⱼ and Dⱼᵢ may differ by this share."""


def maxwell_stefan(diffusivities: ArrayLike, *, species: Sequence[str] = ()) -> Model:
    """The model for the mole fractions of the first N of N + 1 components.

    A = B⁻¹ with Bᵢⱼ = δᵢⱼ (1/Dᵢₙ + Σₖ cᵢₖ ρₖ) − cᵢⱼ ρᵢ, where cᵢⱼ = 1/Dᵢⱼ − 1/Dᵢₙ and n is the last
    component. D has the binary `diffusivities`, and its diagonal is ignored.
    """
    D = validation.array("diffusivities", diffusivities, 2)
    size = len(D) - 1
    np.fill_diagonal(D, 1.0)
    is_symmetric = D.shape == D.T.shape and np.allclose(D, D.T, rtol=_SYMMETRY_TOLERANCE, atol=0)
    if not size or not is_symmetric or (D <= 0).any():
        raise InputError("diffusivities must be a symmetric matrix, positive off its diagonal.")
    friction_with_last = parameters(1 / D[:-1, -1])
    c = parameters(1 / D[:-1, :-1] - 1 / D[:-1, -1:])

    def diffusion(rho: Expr) -> list[list[Expr]]:
        B = [[-c[i][j] * rho[i] for j in range(size)] for i in range(size)]
        for i in range(size):
            B[i][i] = friction_with_last[i] + sum(c[i][k] * rho[k] for k in range(size) if k != i)
        return _inverse(B)

    return Model(diffusion, VolumeFilling(size), species=species)


def _inverse(B: list[list[Expr]]) -> list[list[Expr]]:
    """Invert B in place by Gauss-Jordan elimination, since UFL inverts 4×4 matrices at most.

    It needs no pivoting, since B's leading minors are positive.
    """
    for k in range(len(B)):
        inverse_pivot = 1 / B[k][k]
        B[k][k] = 1
        B[k] = [inverse_pivot * entry for entry in B[k]]
        for i in range(len(B)):
            if i == k:
                continue
            factor = B[i][k]
            B[i][k] = 0
            B[i] = [entry - factor * other for entry, other in zip(B[i], B[k], strict=True)]
    return B
