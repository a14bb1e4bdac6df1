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
"""s''A, scaled to a unit diagonal, is shifted so that it has no eigenvalue below this.

If all species feel one pressure, the paper's second equation fixes only that pressure's gradient.
The shift picks one of its solutions σ, and changes the flux by this fraction.
"""
_EIGENVALUE_ROUND_OFF = 1e-12
"""An eigenvalue of that scaled matrix counts as negative only if it lies further below 0."""


def busenberg_travis(a: ArrayLike, *, species: Sequence[str] = ()) -> Model:
    """The model ∂ₜρᵢ = div(ρᵢ ∇Σⱼ aᵢⱼρⱼ), in which each species flees its own pressure.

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
    hessian_A = weights[:, None] * a
    diagonal = np.diag(hessian_A)
    least = np.linalg.eigvalsh(hessian_A / np.sqrt(np.outer(diagonal, diagonal)))[0]
    if least < -_EIGENVALUE_ROUND_OFF:
        raise InputError(
            "This a makes the model ill-posed: cross-diffusion exceeds self-diffusion."
        )
    shift = max(_LEAST_EIGENVALUE - least, 0)
    coercivity = parameters(hessian_A + shift * np.diag(diagonal))
    rows = parameters(a)

    def diffusion(rho: Expr) -> list[list[Expr]]:
        return [[rho[i] * entry for entry in row] for i, row in enumerate(rows)]

    return Model(diffusion, Boltzmann(weights.tolist()), species=species, coercivity=coercivity)
