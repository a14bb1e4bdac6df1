"""Formulas of single numbers, which take integrals, inflows and point values of the densities."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import NamedTuple

import ufl
from ufl import classes

from ...base import validation
from ...base.errors import InputError
from ...formulas.rewriting import nodes_of
from ...formulas.symbolic import Data, Expr, evaluate, is_parameter, tensor
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula
from ..equations.equations import Equations
from ..problem import Problem


class Request(NamedTuple):
    """`kind` is the name of the method that made it. `boundary` and `species` are indices."""

    kind: str
    formula: Formula | None = None
    species: int = -1
    boundary: int = -1
    point: tuple[float, ...] = ()


class Measure:
    """What users' functions get as `measure`. Each call gives a symbol for the next request."""

    def __init__(self, equations: Equations, problem: Problem, *, extremes: bool) -> None:
        self._equations, self._problem, self._extremes = equations, problem, extremes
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
        if len(point) != self._equations.dimension:
            raise InputError(
                f"`at` needs {self._equations.dimension} coordinate(s), like the mesh."
            )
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
        equations = self._equations

        def build(rho: list[Expr]) -> Expr:
            given = {
                **equations.fields.arguments(ufl.as_vector(rho)),
                "x": equations.x,
                "t": equations.t,
            }
            return tensor("A measured expression", self._rewrite(data), (), **given)

        return Formula(build, equations.size)

    def _add(self, request: Request) -> Expr:
        self.requests.append(request)
        return unknowns(0, len(self.requests))[-1]


class Rule(NamedTuple):
    """A vector `formula` of the values of the `requests`."""

    formula: Formula
    requests: list[Request]


def trace_variables(equations: Equations, problem: Problem) -> Rule:
    """Each one's rate or balance."""
    given = {
        f"The {kind} of '{variable.name}'": data
        for variable in problem.variables
        for kind in ("rate", "balance")
        if (data := getattr(variable, kind)) is not None
    }
    return _rule(Measure(equations, problem, extremes=False), equations, given, _number)


def trace_stop(equations: Equations, problem: Problem, test: Data, truth: Callable) -> Rule:
    """1 if it holds, and else 0. `truth(name, value)` turns the test's value into that."""
    return _rule(Measure(equations, problem, extremes=True), equations, {"stop": test}, truth)


def _number(name: str, value: Expr) -> Expr:
    return tensor(name, value, ())


def _rule(
    measure: Measure, equations: Equations, given: Mapping[str, Data], convert: Callable
) -> Rule:
    entries = []
    for name, data in given.items():
        entries.append(convert(name, evaluate(name, data, measure=measure, t=equations.t)))
        placed = classes.GeometricQuantity, classes.Coefficient
        if any(isinstance(node, placed) for node in nodes_of([ufl.as_ufl(entries[-1])])):
            raise InputError(f"{name} can depend on the position only within `integral` or `at`.")
    count = max(len(measure.requests), 1)
    return Rule(Formula(lambda _: ufl.as_vector(entries), count), measure.requests)
