"""The names that a case's expressions can use, and functions of them for the library."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import ufl

from ...base import validation
from ...base.errors import InputError, concerning
from ...formulas.symbolic import MOST_VARIABLES, VARIABLES, Expr, entries
from ...formulas.tables.table import Table
from ...mesh.domain import Domain
from ...mesh.noise import random_field
from .definitions import require_known_names, require_no_cycle
from .expressions import MEASURING, Definition, Measuring, as_ufl, canonical, names_in, translate
from .functions import RESERVED
from .values import as_spelt_in

_COORDINATES = ("x", "y", "z")


class Formulas:
    """It turns the formulas of a case into UFL on one mesh, or into functions that give UFL.

    Every formula knows the coordinates, the parameters, the definitions, the tables and `random`.
    Call `name_species` and then `name_variables` before those that may use more. A `key` is the
    place of a formula in the case file, under which its faults are reported.

    tables: the measured tables, by name.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        definitions: Mapping[str, float | str],
        tables: Mapping[str, Table],
        domain: Domain,
    ) -> None:
        self.tables = tables
        self.species: Sequence[str] = ()
        self.fields: Sequence[str] = ()
        self.surface_species: Sequence[str] = ()
        self._variables: dict[str, Expr] = {}
        coordinates = entries(ufl.SpatialCoordinate(domain.mesh))
        self._scope: dict[str, Any] = dict(zip("xyz", coordinates, strict=False))
        self._scope["random"] = cache(partial(random_field, domain))
        for name, table in tables.items():
            with concerning(f"tables.{name}"):
                self._check_name(name)
                self._scope[canonical(name)] = table
                table.name = name
        for name, value in parameters.items():
            with concerning(f"parameters.{name}"):
                self._check_name(name)
                self._scope[canonical(name)] = self._parameter(value, domain)
        self._definitions = {name: str(text) for name, text in definitions.items()}
        require_no_cycle(self._definitions)
        for name, text in self._definitions.items():
            with concerning(f"definitions.{name}"):
                self._check_name(name)
                if self.knows(name):
                    raise InputError("This name is taken by a parameter.")
                self._scope[canonical(name)] = Definition(text)

    def name_species(
        self, species: Sequence[str], fields: Sequence[str], surface_species: Sequence[str]
    ) -> None:
        """Make the species and the fields known to the formulas that depend on the state."""
        for name in (*species, *fields, *surface_species):
            if self.knows(name) or canonical(name) in RESERVED:
                raise InputError(
                    f"The name '{name}' is taken by a parameter, a definition, a table or a "
                    "function."
                )
        self.species = species
        self.fields = fields
        self.surface_species = surface_species

    def name_variables(self, names: Sequence[str]) -> None:
        """Make the variables known to all formulas that know the time."""
        for k, name in enumerate(names[:MOST_VARIABLES]):
            self._check_name(name)
            if self.knows(name) or canonical(name) in self._names_of("rho", "fields"):
                raise InputError(
                    f"The name '{name}' is taken by a parameter, a definition, a species or a "
                    "field."
                )
            self._variables[canonical(name)] = VARIABLES[k]

    def check_definitions(self) -> None:
        """Raise if a definition has an unknown name. Call it once all names are known."""
        of_states = self._names_of("rho", "fields", "rho_out", "fields_out", "surface")
        require_known_names(self._definitions, [*self._scope, "t", *self._variables, *of_states])

    def knows(self, name: str) -> bool:
        """Whether this is one of the names that every formula knows."""
        return canonical(name) in self._scope

    def value(self, key: str, formula: Any, t: Expr = None, **states: Expr) -> Any:
        """A formula, or nested lists of them, in UFL.

        t: the time, if the formula may depend on that.
        states: any of `rho`, `fields`, `rho_out`, `fields_out` and `surface`, as users' functions
            get them.
        """
        if isinstance(formula, list):
            return [
                self.value(f"{key}[{i}]", entry, t, **states) for i, entry in enumerate(formula, 1)
            ]
        scope = dict(self._scope)
        if t is not None:
            scope["t"] = t
            scope.update(self._variables)
        for argument, values in states.items():
            if values is not None:
                scope.update(zip(self._names_of(argument), values, strict=True))
        with concerning(key):
            if not isinstance(formula, str):
                return as_ufl(formula)
            for name in self._names_of("surface"):
                if name not in scope and name in names_in(formula):
                    raise InputError(
                        f"'{name}' lives on a surface. Only the laws of a surface, a wall's `flux` "
                        "and an integral may name it."
                    )
            return as_ufl(translate(formula, scope))

    def of_time(self, key: str, formula: Any) -> Callable:
        """The formula as a function of the time."""
        self._try_out(key, formula)
        return lambda t: self.value(key, formula, t)

    def of_state(self, key: str, formula: Any) -> Callable:
        """The formula as a function of the densities, the time and the fields."""
        self._try_out(key, formula, "rho", "fields")
        return lambda rho, t, fields=None: self.value(key, formula, t, rho=rho, fields=fields)

    def of_wall(self, key: str, formula: Any) -> Callable:
        """As `of_state`, for a flux or an integrand, which may name the surfaces' species too."""
        self._try_out(key, formula, "rho", "fields", "surface")
        return lambda rho, t, fields=None, surface=None: self.value(
            key, formula, t, rho=rho, fields=fields, surface=surface
        )

    def of_surface(self, key: str, formula: Any) -> Callable:
        """The formula as a law on a surface: a function of all species and of the time."""
        self._try_out(key, formula, "rho", "surface")
        return lambda bulk, surface, t: self.value(key, formula, t, rho=bulk, surface=surface)

    def of_fields(self, key: str, formula: Any) -> Callable:
        """The formula as a function of the time and the fields."""
        self._try_out(key, formula, "fields")
        return lambda t, fields=None: self.value(key, formula, t, fields=fields)

    def of_densities(self, key: str, formula: Any) -> Callable:
        """The formula as a function of the densities and the time."""
        self._try_out(key, formula, "rho")
        return lambda rho, t: self.value(key, formula, t, rho=rho)

    def of_offset(self, key: str, formula: Any) -> Callable:
        """The formula as a convolution's kernel. Its r, dx, dy and dz hide any parameters."""

        def kernel(r: Expr, d: Expr) -> Expr:
            scope = {name: value for name, value in self._scope.items() if name not in _COORDINATES}
            scope |= dict(zip(("dx", "dy", "dz"), entries(d), strict=False), r=r)
            with concerning(key):
                return as_ufl(translate(formula, scope) if isinstance(formula, str) else formula)

        return kernel

    def of_two_states(self, key: str, formula: Any) -> Callable:
        """The formula as a function of the time and of the states inside and outside a membrane."""
        outer_names = set(self._names_of("rho_out", "fields_out"))
        taken = outer_names & {*self._scope, *self._names_of("rho", "fields")}
        if taken:
            raise InputError(
                f"At a membrane '{min(taken)}' is a value outside. Rename the other one."
            )
        self._try_out(key, formula, "rho", "rho_out", "fields", "fields_out")
        return lambda rho, rho_out, t, fields=None, fields_out=None: self.value(
            key, formula, t, rho=rho, rho_out=rho_out, fields=fields, fields_out=fields_out
        )

    def of_measures(self, key: str, formula: str | float) -> Callable:
        """The formula as a function of measures and of the time, for a variable or for `stop`."""
        names = self._names_of("rho", "fields", "surface")
        spellings = dict(zip(names, self._all_names, strict=True))

        def scope_of_state(*states: Expr) -> dict[str, Expr]:
            values = [value for state in states if state is not None for value in state]
            return dict(zip(names, values, strict=True))

        def function(measure: Any, t: Expr) -> Expr:
            scope = self._scope | self._variables
            scope["t"] = t
            scope[MEASURING] = Measuring(measure, spellings, scope_of_state)
            with concerning(key):
                return as_ufl(translate(str(formula), scope))

        return function

    def by_species(self, key: str, table: Mapping[str, Any], make: Callable) -> dict[str, Any]:
        """`make(key, formula)` for each entry, under the species' or field's own spelling."""
        names = self._all_names
        made = {}
        for name, formula in table.items():
            species = as_spelt_in(names, name)
            with concerning(f"{key}.{name}"):
                validation.one_of("species", species, names)
                if species in made:
                    raise InputError(f"'{species}' is given twice. Remove one.")
            made[species] = make(f"{key}.{name}", formula)
        return made

    @property
    def _all_names(self) -> list[str]:
        return [*self.species, *self.fields, *self.surface_species]

    def _check_name(self, name: str) -> None:
        """Raise unless a table, a parameter, a definition or a variable may have this name."""
        if not canonical(name).isidentifier() or canonical(name) in RESERVED:
            raise InputError("This name is reserved, or not made of letters, digits and _.")
        if isinstance(self._scope.get(canonical(name)), Table):
            raise InputError("This name is taken by a table.")

    def _parameter(self, entry: Any, domain: Domain) -> Any:
        """The value of a parameter that is a number, a formula, or a table of numbers by region."""
        if isinstance(entry, dict):
            by_region = {region: self._constant(value) for region, value in entry.items()}
            default = by_region.pop("default", None)
            return domain.by_region(by_region, default)
        if isinstance(entry, str):
            return translate(entry, self._scope)
        return entry

    def _constant(self, value: Any) -> float:
        number = translate(str(value), self._scope)
        if not isinstance(number, float):
            raise InputError("A region's value must be a number.")
        return number

    def _names_of(self, *arguments: str) -> list[str]:
        """The names by which formulas call the entries of these arguments of users' functions."""
        members = {"rho": self.species, "fields": self.fields, "surface": self.surface_species}
        names = []
        for argument in arguments:
            suffix = "_out" if argument.endswith("_out") else ""
            names += [canonical(name) + suffix for name in members[argument.removesuffix("_out")]]
        return names

    def _try_out(self, key: str, formula: Any, *arguments: str) -> None:
        """Translate it with 1 for the time and these arguments, so that a fault shows at once."""
        t = as_ufl(1.0)
        states = {argument: [as_ufl(1.0)] * len(self._names_of(argument)) for argument in arguments}
        self.value(key, formula, t, **states)
