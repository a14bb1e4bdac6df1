"""What is to be solved: a model on a domain, with its data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from dolfinx.mesh import Mesh

from ..base import validation
from ..base.errors import InputError
from ..base.validation import check_region
from ..formulas.symbolic import MOST_VARIABLES, Data
from ..mesh.domain import Domain, as_domain
from ..models.model import Model
from .fields.options import Field
from .medium.options import Medium
from .membranes.options import Membrane
from .variables.options import Variable
from .walls.options import Boundary


@dataclass(frozen=True)
class Problem:
    """A model on a domain.

    `initial` (of `x`), `source` and `exact` (of `x` and `t`) give one entry per species: as a
    list, as a dict by name, or as a function that returns either. With `exact`, errors are
    reported and `initial` may be left out; `manufacture` derives the source and the boundary
    flux that make it the solution. `exact` goes on with an entry for each of the `fields`, which
    reactions, fluxes and integrals get as their argument `fields`. `confine` gives, by species, the
    region in which it exists, as a membrane's `inside` does.
    """

    model: Model
    domain: Domain | Mesh
    initial: Data = None
    _: KW_ONLY
    source: Data = None
    boundaries: Sequence[Boundary] = ()
    medium: Medium = field(default_factory=Medium)
    exact: Data = None
    manufacture: bool = False
    fields: Sequence[Field] = ()
    membranes: Sequence[Membrane] = ()
    variables: Sequence[Variable] = ()
    confine: Mapping[str, Data] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"model must be a Model, not {type(self.model).__name__}.")
        object.__setattr__(self, "domain", as_domain(self.domain))
        kinds = {"boundaries": Boundary, "fields": Field, "membranes": Membrane}
        for key, kind in (kinds | {"variables": Variable}).items():
            given = getattr(self, key)
            object.__setattr__(self, key, (given,) if isinstance(given, kind) else tuple(given))
            for entry in getattr(self, key):
                if not isinstance(entry, kind):
                    raise InputError(f"{key} must hold {kind.__name__} objects, not {entry!r}.")
        if self.initial is None and self.exact is None:
            raise InputError("The problem needs an initial datum or an exact solution.")
        if self.manufacture and (self.exact is None or self.source is not None):
            raise InputError("manufacture needs an exact solution, and derives the source itself.")
        for boundary in self.boundaries:
            for name in (*boundary.flux, *boundary.value):
                validation.one_of("species", name, self.names)
            for name in boundary.outflow:
                validation.one_of("species", name, self.model.species)
        for membrane in self.membranes:
            for name in membrane.flux:
                validation.one_of("species", name, self.names)
        for one in self.fields:
            if one.name in ("t", "x", "y", "z") or self.names.count(one.name) > 1:
                raise InputError(
                    f"The name '{one.name}' is taken by a coordinate, a species or another field."
                )
            for name in one.charges:
                validation.one_of("species", name, self.model.species)
        if not isinstance(self.confine, Mapping):
            raise InputError("confine maps species' names to regions or tests: {'u': 'core'}.")
        for name, region in self.confine.items():
            validation.one_of("species", name, self.model.species)
            check_region(f"The region of '{name}'", region)
            if self.model.origins.offsets[self.model.species.index(name)]:
                raise InputError(
                    f"'{name}' is 0 outside its region, so one of its bounds must be 0, or it must "
                    "have none."
                )
        if self.confine and self.manufacture:
            raise InputError("manufacture cannot derive the fluxes at a confined species' border.")
        taken = [*self.names, "t", "x", "y", "z", *(one.name for one in self.variables)]
        if twice := [one.name for one in self.variables if taken.count(one.name) > 1]:
            raise InputError(f"The name of the variable '{twice[0]}' is taken. Choose another.")
        if len(self.variables) > MOST_VARIABLES:
            raise InputError(f"A problem can have {MOST_VARIABLES} variables at most.")

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the species, then those of the fields."""
        return (*self.model.species, *(one.name for one in self.fields))
