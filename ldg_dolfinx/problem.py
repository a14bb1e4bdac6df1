"""What is to be solved: a model on a domain, with its data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from dolfinx.mesh import Mesh

from . import validation
from .errors import InputError
from .meshes.domain import Domain, Part, as_domain
from .models.model import Model
from .symbolic import MOST_VARIABLES, Data, is_parameter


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
        if both := set(self.flux) & set(self.value):
            raise InputError(f"'{min(both)}' has both a flux and a value on {self.on!r}.")
        names = (self.outflow,) if isinstance(self.outflow, str) else self.outflow
        object.__setattr__(self, "outflow", tuple(dict.fromkeys(names)))
        if both := set(self.outflow) & {*self.flux, *self.value}:
            raise InputError(f"'{min(both)}' has an outflow and another condition on {self.on!r}.")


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
        _check_region("inside", self.inside)


def _check_region(name: str, region: Data) -> None:
    if not (isinstance(region, str | int) or callable(region)):
        raise InputError(f"{name} must be a region or a test, not {region!r}.")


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
        _check_name("field", self.name)
        if not isinstance(self.charges, Mapping):
            raise InputError("charges maps species' names to numbers: {'p': 1, 'n': -1}.")
        for species, charge in self.charges.items():
            validation.number(f"The charge of '{species}'", charge)
        validation.number("strength", self.strength)


@dataclass(frozen=True)
class Variable:
    """A single number that is solved for with the densities.

    `rate` is its derivative in time. Or else it is such that `balance` is 0, and `initial` is a
    guess. Both are functions of any of `measure`, `t` and `variables`, a vector in the problem's
    order. The model, the source, the velocity and all laws and values may name `variables` too.

    `measure.integral(f)`, `measure.integral(f, boundary)` and `measure.at(f, *point)` take a
    function of `rho`, `x` and `t`. `measure.inflow(species, boundary)` is a rate as in fluxes.csv.
    Boundaries are numbered from 1.
    """

    name: str
    initial: float
    _: KW_ONLY
    rate: Data = None
    balance: Data = None

    def __post_init__(self) -> None:
        _check_name("variable", self.name)
        if (self.rate is None) == (self.balance is None):
            raise InputError(f"The variable '{self.name}' needs either a rate or a balance.")
        given = float(self.initial) if is_parameter(self.initial) else self.initial
        object.__setattr__(self, "initial", validation.number("initial", given))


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
            _check_region(f"The region of '{name}'", region)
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


def initial_values(variables: Sequence[Variable]) -> np.ndarray:
    return np.array([variable.initial for variable in variables], float)


def have_rates(variables: Sequence[Variable]) -> np.ndarray:
    return np.array([variable.rate is not None for variable in variables], bool)


def _check_name(kind: str, name: object) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"A {kind}'s name must be printable text, not {name!r}.")
