"""The porous-medium equation, ∂ₜρ = Δρᵐ."""

from collections.abc import Sequence

from ..base import notices, validation
from ..base.errors import TheoryWarning
from ..formulas.symbolic import parameter
from .entropies import Logistic
from .model import Model


def porous_medium(m: float = 2.0, *, species: Sequence[str] = ()) -> Model:
    """The model with A = m ρ^(m − 1) and the logistic entropy, for 0 ≤ ρ ≤ 1.

    Its constant of coercivity is γ = m for 1 ≤ m ≤ 2.
    """
    if validation.positive("m", m) > 2 or m < 1:
        fault = "s''A vanishes" if m > 2 else "A is infinite"
        notices.warn(
            f"m = {m:g} is outside the theory, which needs 1 ≤ m ≤ 2: at ρ = 0, {fault}.",
            TheoryWarning,
        )
    # A whole exponent that is no parameter compiles to a product, which is far faster than a power.
    exponent = int(m) if m in (2, 3) else parameter(m)
    return Model(lambda rho: exponent * rho[0] ** (exponent - 1), Logistic(), species=species)
