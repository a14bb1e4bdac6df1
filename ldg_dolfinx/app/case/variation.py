"""A case at other values of some of its parameters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...base import validation
from ...base.errors import InputError, concerning
from ...formulas.symbolic import Data
from ...formulas.tables.table import Table
from ...mesh.domain import Domain
from ...physics.data.table_files import is_curve
from ...physics.problem import Problem
from .building import build_integrals, build_problem
from .expressions import canonical, names_in
from .loading import as_text, constants, resolve_paths, validated
from .model import base_model
from .schema import CaseFile
from .values import as_spelt_in, fold


class Variation:
    """A case as a function of the parameters with these `names`.

    document: the case as it was written, in which any number may use the parameters.
    domain, data_tables: the case's mesh and measured tables. They serve again wherever they can.
    start: the values that the case has for the parameters, under its own spelling of their names.
    """

    def __init__(
        self,
        document: dict[str, Any],
        folder: Path,
        domain: Domain,
        data_tables: Mapping[str, Table],
        names: Sequence[str],
    ) -> None:
        self._document = document
        self._folder = folder
        self._domain = domain
        self._data_tables = data_tables
        self._parameters_key = next(
            (key for key in document if fold(key) == "parameters"), "parameters"
        )
        self._parameters = document.get(self._parameters_key, {})
        self.start = _start_values(self._parameters, names)
        case_file = self._case_file(list(self.start.values()))
        self._mesh_table = case_file.mesh
        # `keep` stays text in the table, so comparing tables does not show that the shape changes.
        in_shape = _names_behind(
            self._mesh_table.keep, self._parameters | (case_file.definitions or {})
        )
        self._changes_shape = any(canonical(name) in in_shape for name in self.start)

    def __call__(self, values: np.ndarray) -> tuple[Problem, Mapping[str, Data]]:
        """The problem and its integrals at these values. All ranks call it together."""
        case_file = self._case_file(values.tolist())
        domain: Domain | None = self._domain
        data_tables = self._data_tables
        if case_file.mesh != self._mesh_table or self._changes_shape:
            domain = None
            # An image lies over the mesh, so only the curves can serve again.
            data_tables = {
                name: table
                for name, table in data_tables.items()
                if is_curve(case_file.tables[name].file)
            }
        problem, formulas = build_problem(
            case_file, self._folder, self._domain.comm, domain=domain, data_tables=data_tables
        )
        return problem, build_integrals(case_file, formulas)

    def text(self, *values: float) -> str:
        """The text of the case file at these values."""
        case_file = self._case_file(values)
        base_model(case_file.model)  # It fills in the names of the species.
        return as_text(case_file)

    def _case_file(self, values: Sequence[float]) -> CaseFile:
        parameters = self._parameters | dict(zip(self.start, values, strict=True))
        case_file = validated(self._document | {self._parameters_key: parameters})
        resolve_paths(case_file, self._folder)
        return case_file


def _start_values(parameters: dict[str, Any], names: Sequence[str]) -> dict[str, float]:
    """The values of the parameters with these names, each of which must be a plain number."""
    numbers = constants(parameters)
    start: dict[str, float] = {}
    with concerning("parameters"):
        for requested in names:
            name = as_spelt_in(parameters, requested)
            validation.one_of("parameter", name, parameters)
            if canonical(name) not in numbers:
                raise InputError(f"'{name}' varies in space. Only a number can be varied.")
            if name in start:
                raise InputError(f"'{name}' is named twice.")
            start[name] = numbers[canonical(name)]
    return start


def _names_behind(formula: object, named: Mapping[str, object]) -> set[str]:
    """The names in a formula, and those in all the `named` formulas on which it depends."""
    formulas = {canonical(name): text for name, text in named.items()}
    found: set[str] = set()
    waiting = [formula]
    while waiting:
        text = waiting.pop()
        new_names = set(names_in(text)) - found if isinstance(text, str) else set()
        found |= new_names
        waiting += [formulas.get(name) for name in new_names]
    return found
