"""Formulas of single numbers, which take integrals, inflows and point values of the densities."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import NamedTuple

import ufl
from ufl import classes

from .. import validation
from ..errors import InputError
from ..jit.rewriting import nodes_of
from ..jit.symbols import unknowns
from ..jit.tracing import Formula
from ..problem import Problem
from ..symbolic import Data, Expr, evaluate, is_parameter, tensor
from .physics import Physics


class Request(NamedTuple):
    """`kind` is the name of the method that made it. `boundary` and `species` are indices."""

    kind: str
    formula: Formula | None = None
    species: int = -1
    boundary: int = -1
    point: tuple[float, ...] = ()


class Measure:
    """What users' functions get as `measure`. Each call gives a symbol for the next request."""

    def __init__(self, physics: Physics, problem: Problem, *, extremes: bool) -> None:
        self._physics, self._problem, self._extremes = physics, problem, extremes
        self._rewrite: Callable[[Data], Data] = lambda data: data
        self.requests: list[Request] = []

    def integral(self, integrand: Data, boundary: int | None = None) -> Expr:
        index = -1 if boundary is None else self._boundary(boundary)
        return self._add(Request("integral", self._traced(integrand), boundary=index))

    def inflow(self, species: str, boundary: int) -> Expr:
        validation.one_of("species", species, self._problem.model.species)
        index = self._problem.names.index(species)
        return self._add(Request("inflow", None, index, self._boundary(boundary)))

    def at(self, expression: Data, *point: float) -> Expr:
        if len(point) != self._physics.dimension:
            raise InputError(f"`at` needs {self._physics.dimension} coordinate(s), like the mesh.")
        place = (
            validation.number("A coordinate", float(z) if is_parameter(z) else z) for z in point
        )
        return self._add(Request("at", self._traced(expression), point=tuple(place)))

    def lowest(self, name: str) -> Expr:
        return self._extreme("lowest", name)

    def highest(self, name: str) -> Expr:
        return self._extreme("highest", name)

    def through(self, rewrite: Callable[[Data], Data]) -> "Measure":
        """The same, for integrands that were written for another mesh."""
        other = copy(self)
        other._rewrite = lambda data: self._rewrite(rewrite(data))
        return other

    def _extreme(self, kind: str, name: str) -> Expr:
        if not self._extremes:
            raise InputError(f"`{kind}` has no derivative, and serves in `stop` only.")
        validation.one_of("species", name, self._problem.names)
        return self._add(Request(kind, species=self._problem.names.index(name)))

    def _boundary(self, number: int) -> int:
        count = len(self._problem.boundaries)
        if isinstance(number, bool) or number not in range(1, count + 1):
            raise InputError(f"There is no boundary {number}: the problem has {count}, from 1 on.")
        return int(number) - 1

    def _traced(self, data: Data) -> Formula:
        physics = self._physics

        def build(rho: list[Expr]) -> Expr:
            given = {**physics.fields.arguments(ufl.as_vector(rho)), "x": physics.x, "t": physics.t}
            return tensor("A measured expression", self._rewrite(data), (), **given)

        return Formula(build, physics.size)

    def _add(self, request: Request) -> Expr:
        self.requests.append(request)
        return unknowns(0, len(self.requests))[-1]


class Rule(NamedTuple):
    """A vector `formula` of the values of the `requests`."""

    formula: Formula
    requests: list[Request]


def trace_variables(physics: Physics, problem: Problem) -> Rule:
    """Each one's rate or balance."""
    given = {
        f"The {kind} of '{variable.name}'": data
        for variable in problem.variables
        for kind in ("rate", "balance")
        if (data := getattr(variable, kind)) is not None
    }
    return _rule(Measure(physics, problem, extremes=False), physics, given, _number)


def trace_stop(physics: Physics, problem: Problem, test: Data, truth: Callable) -> Rule:
    """1 if it holds, and else 0. `truth(name, value)` turns the test's value into that."""
    return _rule(Measure(physics, problem, extremes=True), physics, {"stop": test}, truth)


def _number(name: str, value: Expr) -> Expr:
    return tensor(name, value, ())


def _rule(measure: Measure, physics: Physics, given: Mapping[str, Data], convert: Callable) -> Rule:
    entries = []
    for name, data in given.items():
        entries.append(convert(name, evaluate(name, data, measure=measure, t=physics.t)))
        placed = classes.GeometricQuantity, classes.Coefficient
        if any(isinstance(node, placed) for node in nodes_of([ufl.as_ufl(entries[-1])])):
            raise InputError(f"{name} can depend on the position only within `integral` or `at`.")
    count = max(len(measure.requests), 1)
    return Rule(Formula(lambda _: ufl.as_vector(entries), count), measure.requests)
