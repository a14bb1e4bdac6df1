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
from .convolutions.options import Convolution
from .data.arrays import with_arrays_as_functions
from .fields.options import Field
from .medium.options import Medium
from .membranes.options import Membrane
from .surfaces.options import Surface
from .variables.options import Variable
from .walls.options import Boundary

_COORDINATES = ("t", "x", "y", "z")
"""Formulas use these names, so no field or variable may have them."""


@dataclass(frozen=True)
class Problem:
    """A model on a domain, with its data.

    `initial`, `source` and `exact` give one entry per species: as a list, as a dict by name, or as
    a function that returns either.

    initial: the densities at t = 0, as functions of `x`, or as NumPy arrays of values on a grid.
        An array is indexed as [x, y, z], and its pixels cover the domain's bounding box.
    source: a gain that does not depend on the densities, as functions of `x` and `t`.
    boundaries: the boundary conditions. Where none is given, nothing crosses the boundary.
    medium: the material's weight, conductivity, potential and velocity.
    exact: a known solution, as functions of `x` and `t`. It goes on with an entry for each of the
        `fields`. With it, errors are reported, and `initial` may be left out.
    manufacture: whether to derive the source and the boundary flux that make `exact` the solution.
    fields: those that the species make and feel, such as an electric potential. Reactions, fluxes
        and integrals get them as their argument `fields`.
    membranes: interior surfaces on which a law gives the flux.
    variables: unknowns that are single numbers, such as the concentration in a bath.
    confine: by species, the region in which it exists, given as a membrane's `inside` is.
    convolutions: integrals of the densities against kernels. The functions that get the `fields`
        find them there, after those, and so does the medium's potential.
    surfaces: parts of the boundary that have species of their own.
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
    convolutions: Sequence[Convolution] = ()
    surfaces: Sequence[Surface] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f"model must be a Model, not {type(self.model).__name__}.")
        domain = as_domain(self.domain)
        initial = with_arrays_as_functions(self.initial, self.model.size, domain)
        object.__setattr__(self, "domain", domain)
        object.__setattr__(self, "initial", initial)
        self._store_as_tuple("boundaries", Boundary)
        self._store_as_tuple("fields", Field)
        self._store_as_tuple("convolutions", Convolution)
        self._store_as_tuple("membranes", Membrane)
        self._store_as_tuple("variables", Variable)
        self._store_as_tuple("surfaces", Surface)
        if self.initial is None and self.exact is None:
            raise InputError("The problem needs an initial datum or an exact solution.")
        if self.manufacture and (self.exact is None or self.source is not None):
            raise InputError("manufacture needs an exact solution, and derives the source itself.")
        self._check_surfaces()
        self._check_boundaries_and_membranes()
        self._check_fields()
        self._check_confinement()
        self._check_variables()
        if domain.is_manifold and (self.convolutions or self.manufacture):
            raise InputError(
                "A mesh that is a curve or a surface takes neither convolutions nor manufacture."
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the species, then of the fields, and then of the convolutions."""
        of_fields = [entry.name for entry in self.fields]
        return (*self.model.species, *of_fields, *(entry.name for entry in self.convolutions))

    @property
    def surface_species(self) -> tuple[str, ...]:
        """The names of the species of all `surfaces`."""
        return tuple(name for surface in self.surfaces for name in surface.model.species)

    @property
    def all_species(self) -> tuple[str, ...]:
        """The names of the bulk's species, and then those of the surfaces'."""
        return (*self.model.species, *self.surface_species)

    @property
    def all_names(self) -> tuple[str, ...]:
        """All that has a value at a point: the `names`, and then the surfaces' species."""
        return (*self.names, *self.surface_species)

    def _store_as_tuple(self, key: str, kind: type) -> None:
        """Replace an attribute, which is one object of this kind or several, by a tuple of them."""
        value = getattr(self, key)
        entries = (value,) if isinstance(value, kind) else tuple(value)
        for entry in entries:
            if not isinstance(entry, kind):
                raise InputError(f"{key} must hold {kind.__name__} objects, not {entry!r}.")
        object.__setattr__(self, key, entries)

    def _check_surfaces(self) -> None:
        """Check that their species have names of their own, and that all else goes with them."""
        if not self.surfaces:
            return
        names = self.all_names
        for name in self.surface_species:
            if names.count(name) > 1:
                raise InputError(f"The name '{name}' of a surface's species is taken by another.")
            for boundary in self.boundaries:
                if name in (*boundary.flux, *boundary.value, *boundary.outflow):
                    raise InputError(
                        f"'{name}' lives on a surface, and takes no boundary condition. Give the "
                        "surface a reaction instead."
                    )
        model = self.model
        is_gradient_flow = [model.mobility, model.energy, model.gradient_energy]
        obstacles = {
            "fields": self.fields,
            "convolutions": self.convolutions,
            "variables": self.variables,
            "a mobility or an energy": any(entry is not None for entry in is_gradient_flow),
            "manufacture": self.manufacture,
            "a mesh that is itself a curve or a surface": as_domain(self.domain).is_manifold,
        }
        for obstacle, is_present in obstacles.items():
            if is_present:
                raise InputError(f"Species on a surface do not work with {obstacle}.")
        if any((surface.exact is None) != (self.exact is None) for surface in self.surfaces):
            raise InputError("Give an exact solution for the bulk and each surface, or for none.")

    def _check_boundaries_and_membranes(self) -> None:
        """Check that their conditions name species or fields that the problem has."""
        with_conditions = self.names[: self.model.size + len(self.fields)]
        for boundary in self.boundaries:
            for name in (*boundary.flux, *boundary.value):
                validation.one_of("species", name, with_conditions)
            for name in boundary.outflow:
                validation.one_of("species", name, self.model.species)
        for membrane in self.membranes:
            for name in membrane.flux:
                validation.one_of("species", name, with_conditions)

    def _check_fields(self) -> None:
        """Check that fields and convolutions have names of their own, and charges known species."""
        for name in self.names[self.model.size :]:
            if name in _COORDINATES or self.names.count(name) > 1:
                raise InputError(
                    f"The name '{name}' is taken by a coordinate, a species or another field."
                )
        for entry in self.fields:
            for name in entry.charges:
                validation.one_of("species", name, self.model.species)

    def _check_confinement(self) -> None:
        """Check that each confined species has a region, and can be 0 outside it."""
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

    def _check_variables(self) -> None:
        """Check that each variable has a name of its own, and that there are not too many."""
        variable_names = [variable.name for variable in self.variables]
        all_names = [*self.names, *_COORDINATES, *variable_names]
        for name in variable_names:
            if all_names.count(name) > 1:
                raise InputError(f"The name of the variable '{name}' is taken. Choose another.")
        if len(self.variables) > MOST_VARIABLES:
            raise InputError(f"A problem can have {MOST_VARIABLES} variables at most.")
