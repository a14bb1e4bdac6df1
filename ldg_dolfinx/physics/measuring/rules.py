"""Formulas of single numbers, which take integrals, inflows and point values of the densities."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import NamedTuple

import ufl
from ufl import classes

from ...base import validation
from ...base.errors import InputError
from ...formulas.rewriting import nodes_of
from ...formulas.symbolic import Data, Expr, evaluate, is_parameter, parameter, tensor
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula, reads
from ..equations.equations import Equations
from ..problem import Problem


class Request(NamedTuple):
    """One value that a rule needs of the solution.

    kind: the name of the method of `Measure` that has made it.
    formula: the measured expression, for "integral" and "at".
    species: the index of the species, for "inflow", "lowest" and "highest".
    boundary: the index of the problem's boundary, or −1 for an integral over the domain.
    point: the coordinates, for "at".
    on_surface: in place of the `formula`, the user's integrand if it names a surface's species.
    """

    kind: str
    formula: Formula | None = None
    species: int = -1
    boundary: int = -1
    point: tuple[float, ...] = ()
    on_surface: Data = None


class Rule(NamedTuple):
    """A vector of single numbers, as a `formula` of the values of the `requests`."""

    formula: Formula
    requests: list[Request]


class Measure:
    """What users' functions get as `measure`.

    Each call adds to the `requests`, and returns the symbol that stands for the new one's value.
    Boundaries are numbered from 1. `lowest` and `highest` are allowed only with `extremes`.
    """

    def __init__(self, equations: Equations, problem: Problem, *, extremes: bool) -> None:
        self._equations = equations
        self._problem = problem
        self._allows_extremes = extremes
        self._rewrite: Callable[[Data], Data] = lambda data: data
        self.requests: list[Request] = []

    def integral(self, integrand: Data, boundary: int | None = None) -> Expr:
        """Ask for an integral with the medium's weight, over the domain or over a boundary."""
        if boundary is None and self._names_surface(integrand):
            return self._add(Request("integral", on_surface=self._rewrite(integrand)))
        index = -1 if boundary is None else self._boundary_index(boundary)
        return self._add(Request("integral", self._traced(integrand), boundary=index))

    def inflow(self, species: str, boundary: int) -> Expr:
        """Ask for the rate at which a species flows in through a boundary."""
        validation.one_of("species", species, self._problem.model.species)
        request = Request(
            "inflow",
            species=self._problem.names.index(species),
            boundary=self._boundary_index(boundary),
        )
        return self._add(request)

    def at(self, expression: Data, *point: float) -> Expr:
        """Ask for an expression's value at a point."""
        if len(point) != self._equations.space_dimension:
            raise InputError(
                f"`at` needs {self._equations.space_dimension} coordinate(s), like the mesh."
            )
        formula = self._traced(expression)
        numbers = [float(x) if is_parameter(x) else x for x in point]
        coordinates = tuple(validation.number("A coordinate", x) for x in numbers)
        return self._add(Request("at", formula, point=coordinates))

    def lowest(self, name: str) -> Expr:
        """Ask for the least value of a species or a field."""
        return self._extreme("lowest", name)

    def highest(self, name: str) -> Expr:
        """Ask for the largest value of a species or a field."""
        return self._extreme("highest", name)

    def through(self, rewrite: Callable[[Data], Data]) -> "Measure":
        """Return a measure that rewrites its expressions first, and adds to the same requests.

        That serves for expressions that were written for another mesh.
        """
        other = copy(self)
        other._rewrite = lambda data: self._rewrite(rewrite(data))
        return other

    def _extreme(self, kind: str, name: str) -> Expr:
        if not self._allows_extremes:
            raise InputError(f"`{kind}` has no derivative, and serves in `stop` only.")
        names = self._problem.all_names
        validation.one_of("species", name, names)
        return self._add(Request(kind, species=names.index(name)))

    def _boundary_index(self, number: int) -> int:
        count = len(self._problem.boundaries)
        if isinstance(number, bool) or number not in range(1, count + 1):
            raise InputError(f"There is no boundary {number}: the problem has {count}, from 1 on.")
        return int(number) - 1

    def _names_surface(self, data: Data) -> bool:
        """Whether a measured expression reads a species of a surface."""
        equations = self._equations
        if not equations.surface_species:
            return False
        arguments = user_arguments(equations, [parameter(1)] * equations.size)
        return bool(reads(tensor("A measured expression", data, (), **arguments)))

    def _traced(self, data: Data) -> Formula:
        if self._names_surface(data):
            raise InputError(
                "A surface's species can be measured by lowest, by highest, and by an integral "
                "without the number of a boundary."
            )

        def expression(rho: list[Expr]) -> Expr:
            arguments = user_arguments(self._equations, rho)
            return tensor("A measured expression", self._rewrite(data), (), **arguments)

        return Formula(expression, self._equations.size)

    def _add(self, request: Request) -> Expr:
        self.requests.append(request)
        return unknowns(0, len(self.requests))[-1]


def user_arguments(equations: Equations, rho: list[Expr]) -> dict[str, Expr]:
    """Return the keyword arguments of a measured expression, for the solver's state `rho`."""
    return {**equations.state_at_wall(rho), "x": equations.x, "t": equations.t}


def trace_variables(equations: Equations, problem: Problem) -> Rule:
    """Trace the rule that has each variable's rate or balance."""
    formulas = {}
    for variable in problem.variables:
        if variable.rate is not None:
            formulas[f"The rate of '{variable.name}'"] = variable.rate
        else:
            formulas[f"The balance of '{variable.name}'"] = variable.balance
    measure = Measure(equations, problem, extremes=False)
    return _trace_rule(measure, equations, formulas, _as_scalar)


def trace_stop(equations: Equations, problem: Problem, test: Data, truth: Callable) -> Rule:
    """Trace the rule that is 1 if the `test` holds, and else 0.

    `truth(name, value)` turns the test's value into that number.
    """
    measure = Measure(equations, problem, extremes=True)
    return _trace_rule(measure, equations, {"stop": test}, truth)


def _as_scalar(name: str, value: Expr) -> Expr:
    return tensor(name, value, ())


def _trace_rule(
    measure: Measure,
    equations: Equations,
    formulas: Mapping[str, Data],
    convert: Callable[[str, Expr], Expr],
) -> Rule:
    """Trace the `formulas`, given by their names in messages, and `convert` each to a scalar."""
    of_position = classes.GeometricQuantity, classes.Coefficient
    entries = []
    for name, data in formulas.items():
        entry = convert(name, evaluate(name, data, measure=measure, t=equations.t))
        if any(isinstance(node, of_position) for node in nodes_of([ufl.as_ufl(entry)])):
            raise InputError(f"{name} can depend on the position only within `integral` or `at`.")
        entries.append(entry)
    count = max(len(measure.requests), 1)
    return Rule(Formula(lambda _: ufl.as_vector(entries), count), measure.requests)
