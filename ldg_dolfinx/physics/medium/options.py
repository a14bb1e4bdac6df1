"""The medium, as a user states it."""

from dataclasses import KW_ONLY, dataclass

from ...formulas.symbolic import Data


@dataclass(frozen=True)
class Medium:
    """The material, in ω ∂ₜρ − div(ω A (∇ρ + s''⁻¹∇V) K) = ω f. All are functions of `x`.

    `weight` is ω > 0: a cross-section, a porosity, or r for axisymmetry. `conductivity` is K: a
    positive scalar, or a symmetric positive definite d×d matrix. `potential` is V, by species,
    and may depend on `t` and `variables`. `velocity` adds div(ωρv). It is one vector or a dict of
    them by species, and may depend on `t`, `rho`, `fields` and `variables`.
    """

    _: KW_ONLY
    weight: Data = None
    conductivity: Data = None
    potential: Data = None
    velocity: Data = None
