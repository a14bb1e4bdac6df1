"""The conditions that a user sets on the boundary."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from ...base.errors import InputError
from ...formulas.symbolic import Data
from ...mesh.domain import Part


@dataclass(frozen=True)
class Boundary:
    """Conditions on a part of the boundary, by species or field. Elsewhere there is no flux.

    `flux` is the inflow (A∇ρ)·n, a function of any of `x`, `t`, `rho`, `fields` and the normal
    `n`. For a field it is permittivity ∇φ·n.
    `value` is a Dirichlet value, a function of `x` and `t`. The flow carries the species
    in `outflow` out, with no diffusive flux. `where` is a test in UFL, as a function of `x`, that
    narrows the part down. Conditions on "all" give way to others, and so do those on a whole part.
    """

    on: Part = "all"
    _: KW_ONLY
    flux: Mapping[str, Data] = field(default_factory=dict)
    value: Mapping[str, Data] = field(default_factory=dict)
    outflow: Sequence[str] = ()
    where: Data = None

    def __post_init__(self) -> None:
        if not isinstance(self.flux, Mapping) or not isinstance(self.value, Mapping):
            raise InputError("A boundary's flux and value map species' names to data: {'u': 1.0}.")
        conflicts = set(self.flux) & set(self.value)
        if conflicts:
            raise InputError(f"'{min(conflicts)}' has both a flux and a value on {self.on!r}.")
        names = (self.outflow,) if isinstance(self.outflow, str) else self.outflow
        object.__setattr__(self, "outflow", tuple(dict.fromkeys(names)))
        conflicts = set(self.outflow) & {*self.flux, *self.value}
        if conflicts:
            raise InputError(
                f"'{min(conflicts)}' has an outflow and another condition on {self.on!r}."
            )
