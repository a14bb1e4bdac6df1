"""A case at other values of some of its parameters."""

import re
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
from .building import build_integrals, build_problem, resolve_paths
from .expressions import canonical
from .loading import as_text, constants, validated
from .model import base_model
from .schema import CaseFile, fold


class Variation:
    """`document` is the case as it was written, in which any number may use the parameters.

    Its `domain` and the tables that were `read` with it serve again wherever they can.
    """

    def __init__(
        self,
        document: dict[str, Any],
        folder: Path,
        domain: Domain,
        read: Mapping[str, Table],
        names: Sequence[str],
    ) -> None:
        self._document, self._folder, self._domain = document, folder, domain
        self._read = read
        self._key = next((key for key in document if fold(key) == "parameters"), "parameters")
        given = document.get(self._key, {})
        numbers = constants(given)
        self.start: dict[str, float] = {}
        with concerning("parameters"):
            for name in names:
                alike = [key for key in given if fold(key) == fold(name)]
                name = alike[0] if len(alike) == 1 else name
                validation.one_of("parameter", name, given)
                if canonical(name) not in numbers:
                    raise InputError(f"'{name}' varies in space. Only a number can be varied.")
                if name in self.start:
                    raise InputError(f"'{name}' is named twice.")
                self.start[name] = numbers[canonical(name)]
        self._mesh = self._tables(list(self.start.values())).mesh
        used = _words(self._mesh.keep)
        for name, formula in reversed(given.items()):
            used |= _words(formula) if canonical(name) in used else set()
        self._reshapes = bool(used & set(map(canonical, self.start)))

    def __call__(self, values: np.ndarray) -> tuple[Problem, Mapping[str, Data]]:
        """The problem and its integrals."""
        tables, domain = self._tables(values.tolist()), self._domain
        same = domain if tables.mesh == self._mesh and not self._reshapes else None
        curves = {k: t for k, t in self._read.items() if is_curve(tables.tables[k].file)}
        read = self._read if same else curves  # an image lies over the mesh
        problem, formulas = build_problem(tables, self._folder, domain.comm, domain=same, read=read)
        return problem, build_integrals(tables, formulas)

    def text(self, *values: float) -> str:
        tables = self._tables(values)
        base_model(tables.model)  # which names the species
        return as_text(tables)

    def _tables(self, values: Sequence[float]) -> CaseFile:
        changed = self._document.get(self._key, {}) | dict(zip(self.start, values, strict=True))
        tables = validated(self._document | {self._key: changed})
        resolve_paths(tables, self._folder)
        return tables


def _words(formula: object) -> set[str]:
    return set(re.findall(r"\w+", canonical(formula))) if isinstance(formula, str) else set()
