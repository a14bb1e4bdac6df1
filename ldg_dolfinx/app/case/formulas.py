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
from .expressions import MEASURING, RESERVED, Measuring, as_ufl, canonical, translate
from .schema import fold


class Formulas:
    def __init__(
        self, parameters: Mapping[str, Any], tables: Mapping[str, Table], domain: Domain
    ) -> None:
        self.tables = tables
        coordinates = dict(zip("xyz", entries(ufl.SpatialCoordinate(domain.mesh)), strict=False))
        self._scope: dict[str, Any] = {
            **coordinates,
            "random": cache(partial(random_field, domain)),
        }
        self.species: Sequence[str] = ()
        self.fields: Sequence[str] = ()
        self._variables: dict[str, Expr] = {}
        for name, table in tables.items():
            with concerning(f"tables.{name}"):
                self._check_name(name)
                self._scope[canonical(name)] = table
                table.name = name
        for name, value in parameters.items():
            with concerning(f"parameters.{name}"):
                self._check_name(name)
                if isinstance(value, dict):
                    values = {region: self._constant(v) for region, v in value.items()}
                    default = values.pop("default", None)
                    value = domain.by_region(values, default)
                elif isinstance(value, str):
                    value = translate(value, self._scope)
                self._scope[canonical(name)] = value

    def _check_name(self, name: str) -> None:
        if not canonical(name).isidentifier() or canonical(name) in RESERVED:
            raise InputError("This name is reserved, or not made of letters, digits and _.")
        if isinstance(self._scope.get(canonical(name)), Table):
            raise InputError("This name is taken by a table.")

    def name_species(self, species: Sequence[str], fields: Sequence[str]) -> None:
        for name in (*species, *fields):
            if canonical(name) in self._scope or canonical(name) in RESERVED:
                raise InputError(
                    f"The name '{name}' is taken by a parameter, a table or a function."
                )
        self.species, self.fields = species, fields

    def name_variables(self, names: Sequence[str]) -> None:
        """They are known wherever the time is."""
        for k, name in enumerate(names[:MOST_VARIABLES]):
            self._check_name(name)
            if self.knows(name) or canonical(name) in self._names("rho") + self._names("fields"):
                raise InputError(
                    f"The name '{name}' is taken by a parameter, a species or a field."
                )
            self._variables[canonical(name)] = VARIABLES[k]

    def value(self, key: str, formula: Any, t: Expr = None, **states: Expr) -> Any:
        """A formula, or nested lists of them, in UFL. `states` are as users' functions get them."""
        if isinstance(formula, list):
            return [
                self.value(f"{key}[{i}]", entry, t, **states) for i, entry in enumerate(formula, 1)
            ]
        scope = self._scope | ({} if t is None else {"t": t, **self._variables})
        for kind, values in states.items():
            if values is not None:
                scope |= dict(zip(self._names(kind), values, strict=True))
        with concerning(key):
            return as_ufl(translate(formula, scope) if isinstance(formula, str) else formula)

    def knows(self, name: str) -> bool:
        return canonical(name) in self._scope

    def _names(self, kind: str) -> list[str]:
        names = self.species if kind.startswith("rho") else self.fields
        return [canonical(name) + "_out" * kind.endswith("_out") for name in names]

    def _stand_ins(self, *kinds: str) -> dict[str, list[Expr]]:
        return {kind: [as_ufl(1.0)] * len(self._names(kind)) for kind in kinds}

    def of_time(self, key: str, formula: Any) -> Callable:
        self.value(key, formula, t=as_ufl(1.0))  # so that a fault shows now, under its key
        return lambda t: self.value(key, formula, t)

    def of_state(self, key: str, formula: Any) -> Callable:
        self.value(key, formula, as_ufl(1.0), **self._stand_ins("rho", "fields"))
        return lambda rho, t, fields=None: self.value(key, formula, t, rho=rho, fields=fields)

    def of_measures(self, key: str, formula: str | float) -> Callable:
        """For a variable's equation, or for `stop`."""
        names = self._names("rho") + self._names("fields")

        def states(rho: Expr, fields: Expr) -> dict[str, Expr]:
            return dict(zip(names, [*rho, *(() if fields is None else fields)], strict=True))

        def function(measure: Any, t: Expr) -> Expr:
            spelt = dict(zip(names, [*self.species, *self.fields], strict=True))
            own = {"t": t, MEASURING: Measuring(measure, spelt, states)}
            with concerning(key):
                return as_ufl(translate(str(formula), self._scope | self._variables | own))

        return function

    def of_two_states(self, key: str, formula: Any) -> Callable:
        """Those inside and outside a membrane."""
        outer, inner = ({*self._names("rho" + k), *self._names("fields" + k)} for k in ("_out", ""))
        if taken := outer & {*self._scope, *inner}:
            raise InputError(
                f"At a membrane '{min(taken)}' is a value outside. Rename the other one."
            )
        self.value(
            key, formula, as_ufl(1.0), **self._stand_ins("rho", "rho_out", "fields", "fields_out")
        )
        return lambda rho, rho_out, t, fields=None, fields_out=None: self.value(
            key, formula, t, rho=rho, rho_out=rho_out, fields=fields, fields_out=fields_out
        )

    def by_species(self, key: str, table: Mapping[str, Any], make: Callable) -> dict[str, Any]:
        """`make(key, formula)` for each entry, under the species' or field's own spelling."""
        made, names = {}, [*self.species, *self.fields]
        for name, formula in table.items():
            alike = [s for s in names if fold(s) == fold(name)]
            species = alike[0] if len(alike) == 1 else name
            with concerning(f"{key}.{name}"):
                validation.one_of("species", species, names)
                if species in made:
                    raise InputError(f"'{species}' is given twice. Remove one.")
            made[species] = make(f"{key}.{name}", formula)
        return made

    def _constant(self, value: Any) -> float:
        number = translate(str(value), self._scope)
        if not isinstance(number, float):
            raise InputError("A region's value must be a number.")
        return number
