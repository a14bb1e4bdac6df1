"""The medium, as a user states it."""

from dataclasses import KW_ONLY, dataclass

from ...formulas.symbolic import Data


@dataclass(frozen=True)
class Medium:
    """The material, in ω ∂ₜρ − div(ω A (∇ρ + s''⁻¹∇V) K) = ω f. All are functions of `x`.

    weight: ω > 0, such as a cross-section, a porosity, or r for axisymmetry.
    conductivity: K, a positive scalar or a symmetric positive definite d×d matrix.
    potential: V, by species. It may also depend on `t` and `variables`.
    velocity: v, which adds div(ωρv) on the left. It is one vector or a dict of them by species, and
        may also depend on `t`, `rho`, `fields` and `variables`.
    """

    _: KW_ONLY
    weight: Data = None
    conductivity: Data = None
    potential: Data = None
    velocity: Data = None
