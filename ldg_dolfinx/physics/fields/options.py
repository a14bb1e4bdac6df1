"""A field, as a user states it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from ...base import validation
from ...base.errors import InputError
from ...base.validation import check_name
from ...formulas.symbolic import Data


@dataclass(frozen=True)
class Field:
    """A potential φ with −div(permittivity ∇φ) + screening φ = fixed_charge + Σ chargesᵢ ρᵢ.

    Species i feels the potential strength · chargesᵢ · φ: a negative `strength` attracts. The
    coefficients are functions of `x`, and `fixed_charge` of `t` too. All carry the medium's weight.
    """

    name: str
    _: KW_ONLY
    charges: Mapping[str, float] = field(default_factory=dict)
    permittivity: Data = 1.0
    fixed_charge: Data = 0.0
    screening: Data = 0.0
    strength: float = 1.0

    def __post_init__(self) -> None:
        check_name("field", self.name)
        if not isinstance(self.charges, Mapping):
            raise InputError("charges maps species' names to numbers: {'p': 1, 'n': -1}.")
        for species, charge in self.charges.items():
            validation.number(f"The charge of '{species}'", charge)
        validation.number("strength", self.strength)
