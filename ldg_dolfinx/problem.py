"""What is to be solved: a model on a domain, with its data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from dolfinx.mesh import Mesh

from . import validation
from .errors import InputError
from .meshes.domain import Domain, Part, as_domain
from .models.model import Model
from .symbolic import Data


@dataclass(frozen=True)
class Boundary:
    """Conditions on a part of the boundary, by species. Elsewhere there is no flux.

    `flux` is the inflow (A∇ρ)·n, a function of any of `x`, `t`, `rho` and the normal `n`.
    `value` is a Dirichlet value, a function of `x` and `t`. Conditions on "all" give way to others.
    """

    on: Part = "all"
    _: KW_ONLY
    flux: Mapping[str, Data] = field(default_factory=dict)
    value: Mapping[str, Data] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.flux, Mapping) or not isinstance(self.value, Mapping):
            raise InputError("A boundary's flux and value map species' names to data: {'u': 1.0}.")
        if both := set(self.flux) & set(self.value):
            raise InputError(f"'{min(both)}' has both a flux and a value on {self.on!r}.")


@dataclass(frozen=True)
class Medium:
    """The material, in ω ∂ₜρ − div(ω A (∇ρ + s''⁻¹∇V) K) = ω f. All are functions of `x`.

    `weight` is ω > 0: a cross-section, a porosity, or r for axisymmetry. `conductivity` is K: a
    positive scalar, or a symmetric positive definite d×d matrix. `potential` is V, by species.
    """

    _: KW_ONLY
    weight: Data = None
    conductivity: Data = None
    potential: Data = None


@dataclass(frozen=True)
class Problem:
    """A model on a domain.

    `initial` (of `x`), `source` and `exact` (of `x` and `t`) give one entry per species: as a
    list, as a dict by name, or as a function that returns either. With `exact`, errors are
    reported and `initial` may be left out; `manufacture` derives the source and the boundary
    flux that make it the solution.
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

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"model must be a Model, not {type(self.model).__name__}.")
        object.__setattr__(self, "domain", as_domain(self.domain))
        single = isinstance(self.boundaries, Boundary)
        boundaries = (self.boundaries,) if single else tuple(self.boundaries)
        object.__setattr__(self, "boundaries", boundaries)
        if self.initial is None and self.exact is None:
            raise InputError("The problem needs an initial datum or an exact solution.")
        if self.manufacture and (self.exact is None or self.source is not None):
            raise InputError("manufacture needs an exact solution, and derives the source itself.")
        for boundary in self.boundaries:
            if not isinstance(boundary, Boundary):
                raise InputError(f"boundaries must hold Boundary objects, not {boundary!r}.")
            for name in (*boundary.flux, *boundary.value):
                validation.one_of("species", name, self.model.species)
