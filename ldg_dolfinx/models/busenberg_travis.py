"""The segregation model of Busenberg and Travis."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..base import validation
from ..base.errors import InputError
from ..formulas.symbolic import Expr, parameters
from .entropies import Boltzmann
from .model import Model
from .weights import detailed_balance

_LEAST_EIGENVALUE = 1e-6


def busenberg_travis(a: ArrayLike, *, species: Sequence[str] = ()) -> Model:
    """∂ₜρᵢ = div(ρᵢ ∇Σⱼ aᵢⱼρⱼ): each species flees its own pressure.

    With the weights π of detailed balance, s''A = (πᵢaᵢⱼ) must be positive semidefinite.
    """
    a = validation.array("a", a, 2)
    if a.shape != a.T.shape or (a < 0).any() or not np.diag(a).all():
        raise InputError(
            "a must be a square matrix with a positive diagonal and no negative entry."
        )
    weights = detailed_balance(a)
    if weights is None:
        raise InputError("No entropy weights exist for this a: πᵢ aᵢⱼ = πⱼ aⱼᵢ has no solution.")
    product = weights[:, None] * a
    own = np.diag(product)
    least = np.linalg.eigvalsh(product / np.sqrt(np.outer(own, own)))[0]
    if least < -1e-12:
        raise InputError(
            "This a makes the model ill-posed: cross-diffusion exceeds self-diffusion."
        )
    # If all species feel one pressure, the second equation fixes only that pressure's gradient.
    # The shift picks one of its solutions σ, and changes the flux by this fraction.
    coercivity = parameters(product + max(_LEAST_EIGENVALUE - least, 0) * np.diag(own))
    rows = parameters(a)

    def diffusion(rho: Expr) -> list[list[Expr]]:
        return [[rho[i] * entry for entry in row] for i, row in enumerate(rows)]

    return Model(diffusion, Boltzmann(weights.tolist()), species=species, coercivity=coercivity)
