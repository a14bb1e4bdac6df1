"""An avascular tumour: tumour cells and extracellular matrix in water."""

import math
from collections.abc import Sequence

from ..base import notices, validation
from ..base.errors import TheoryWarning
from ..formulas.symbolic import Expr, parameter
from .entropies import VolumeFilling
from .model import Model


def tumor_growth(
    beta: float,
    theta: float,
    *,
    growth: float = 0.0,
    death: float = 0.0,
    matrix_growth: float = 0.0,
    species: Sequence[str] = (),
) -> Model:
    """The model of the paper's appendix, with the pressure coefficients β and θ.

    The reactions are f₁ = growth ρ₁ρ₀ − death ρ₁ and f₂ = matrix_growth ρ₁ρ₂ρ₀, with the water's
    fraction ρ₀.
    """
    limit = 4 / math.sqrt(validation.positive("beta", beta))
    if validation.number("theta", theta, 0) >= limit:
        notices.warn(
            f"theta = {theta:g} is outside the theory, which needs theta < 4/√beta = {limit:g}: "
            "s''A is not positive definite for all densities, and the entropy may rise.",
            TheoryWarning,
        )
    β, θ = parameter(beta), parameter(theta)
    birth = parameter(validation.number("growth", growth, 0))
    loss = parameter(validation.number("death", death, 0))
    deposit = parameter(validation.number("matrix_growth", matrix_growth, 0))

    def diffusion(rho: Expr) -> list[list[Expr]]:
        c, m = rho  # the fractions of the cells and of the matrix
        return [
            [2 * c * (1 - c) - β * θ * c * m**2, -2 * β * c * m * (1 + θ * c)],
            [-2 * c * m + β * θ * (1 - m) * m**2, 2 * β * m * (1 - m) * (1 + θ * c)],
        ]

    def coercivity(rho: Expr) -> list[list[Expr]]:
        return [[2, 0], [β * θ * rho[1], 2 * β * (1 + θ * rho[0])]]

    def reaction(rho: Expr) -> list[Expr]:
        c, m = rho
        return [birth * c * (1 - c - m) - loss * c, deposit * c * m * (1 - c - m)]

    return Model(
        diffusion, VolumeFilling(2), reaction=reaction, species=species, coercivity=coercivity
    )
