"""A membrane, as a user states it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from ...base.errors import InputError
from ...base.validation import check_region
from ...formulas.symbolic import Data


@dataclass(frozen=True)
class Membrane:
    """The faces between the cells `inside` and the rest.

    `inside` is a region's name, or a test on the cells' centres: a function of coordinates or a
    UFL condition. `flux` is the whole flux outwards, by species: a function of any of `rho`,
    `rho_out`, `fields`, `fields_out`, `x`, `t` and `n`. Species that it does not name pass freely.
    """

    inside: Data
    _: KW_ONLY
    flux: Mapping[str, Data]

    def __post_init__(self) -> None:
        if not isinstance(self.flux, Mapping) or not self.flux:
            raise InputError("A membrane's flux maps one or more species' names to data: {'u': 0}.")
        check_region("inside", self.inside)
