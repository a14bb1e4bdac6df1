"""Jumps and poles of A at a density c that depends on the place, the time or other species.

Such an entry is rewritten in terms of the single input ρ − c, in which its jump stands still.
"""

from typing import NamedTuple

import ufl
from ufl import classes

from ...formulas.compiling.entries import Entries
from ...formulas.graphs.graph import Graphs, Node, On, walk
from ...formulas.rewriting import nodes_of
from ...formulas.symbolic import Expr, parameter
from ...formulas.symbols import Unknown

type Summands = dict[Node | None, tuple[float, Expr]]
"""The terms of a sum by their nodes, each as its factor and its expression.

None stands for the constant term.
"""

_DECIMALS = 12
"""Two terms have the same factor if those agree to so many decimals."""


class _ShiftedDensity(NamedTuple):
    """The expression `slope` · (ρ + `offset` + `rest`), where the sum `rest` is free of ρ."""

    slope: float
    offset: float
    rest: Summands

    @property
    def rounded_factors(self) -> dict[Node | None, float]:
        """The factors of the rest, in a form that can be compared."""
        return {node: round(factor, _DECIMALS) for node, (factor, _) in self.rest.items()}


def candidate_arguments(entry: Expr) -> list[Expr]:
    """List the parts of an entry that may be the argument of a jump or a pole.

    They are the differences that its tests compare, and then its sums, from the outermost inwards.
    """
    nodes = nodes_of([ufl.as_ufl(entry)])
    differences = [_compared_difference(e) for e in nodes if _is_comparison(e)]
    sums = [e for e in nodes if isinstance(e, classes.Sum)]
    return differences + sums[::-1]


def shifted(
    entry: Expr, argument: Expr, species: int, distance: Unknown, graphs: Graphs
) -> tuple[Expr, Expr] | None:
    """Return the entry in terms of the input `distance` = ρ − c, and the shift c.

    That needs an `argument` of the form α(ρ − c), with this species' density ρ and a c that is not
    a mere number. Else the result is None.
    """
    pattern = _as_shifted_density(argument, species, graphs)
    if pattern is None:
        return None
    terms = [parameter(-factor) * term for factor, term in pattern.rest.values()]
    shift = sum(terms) - parameter(pattern.offset)
    (rewritten,) = _InTermsOfDistance(pattern, species, distance, graphs)(entry)
    return rewritten, shift


class _InTermsOfDistance(Entries):
    """Rewrites the sums and comparisons that have the same varying shift as the `pattern`."""

    def __init__(
        self, pattern: _ShiftedDensity, species: int, distance: Unknown, graphs: Graphs
    ) -> None:
        super().__init__()
        self._pattern = pattern
        self._species = species
        self._distance = distance
        self._graphs = graphs

    def _translate(self, e: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Expr:
        if isinstance(e, classes.Sum):
            rewritten = self._rewritten(e)
            if rewritten is not None:
                return rewritten
        elif _is_comparison(e):
            difference = self._rewritten(_compared_difference(e))
            if difference is not None:
                return type(e)(difference, ufl.zero())
        return super()._translate(e, entry, indices)

    def _rewritten(self, e: Expr) -> Expr | None:
        """Write `e` as α(distance + β), with numbers α and β, if it has that form."""
        form = _as_shifted_density(e, self._species, self._graphs)
        if form is None or form.rounded_factors != self._pattern.rounded_factors:
            return None
        slope = parameter(form.slope)
        return slope * (self._distance + parameter(form.offset - self._pattern.offset))


def _is_comparison(e: Expr) -> bool:
    return isinstance(e, classes.LT | classes.LE | classes.GT | classes.GE)


def _compared_difference(comparison: Expr) -> Expr:
    left, right = comparison.ufl_operands
    return left - right


def _as_shifted_density(e: Expr, species: int, graphs: Graphs) -> _ShiftedDensity | None:
    """Write `e` in that form, if it has it with a rest that is not empty."""
    rho = graphs.node("input", detail=species, on=On.STATE)
    summands = _summands(e, graphs)
    slope, _ = summands.pop(rho, (0.0, None))
    constant, _ = summands.pop(None, (0.0, None))
    if not slope or not summands or rho in walk(node for node in summands if node):
        return None
    rest = {node: (factor / slope, term) for node, (factor, term) in summands.items()}
    return _ShiftedDensity(slope, constant / slope, rest)


def _summands(e: Expr, graphs: Graphs, factor: float = 1.0) -> Summands:
    """Expand `factor` · e, through its sums and its products and quotients with numbers."""
    (node,) = graphs(e)
    if node.kind == "number":
        return {None: (factor * node.detail, 1)}
    if isinstance(e, classes.Sum):
        summands, more = (_summands(operand, graphs, factor) for operand in e.ufl_operands)
        for key, (added, term) in more.items():
            earlier, _ = summands.get(key, (0.0, None))
            summands[key] = added + earlier, term
        return summands
    if isinstance(e, classes.Product):
        left, right = e.ufl_operands
        if number := _number_or_zero(right, graphs):
            return _summands(left, graphs, factor * number)
        if number := _number_or_zero(left, graphs):
            return _summands(right, graphs, factor * number)
    if isinstance(e, classes.Division):
        numerator, denominator = e.ufl_operands
        if number := _number_or_zero(denominator, graphs):
            return _summands(numerator, graphs, factor * (1 / number))
    return {node: (factor, e)}


def _number_or_zero(e: Expr, graphs: Graphs) -> float:
    """Return the value of an expression that depends on nothing, and 0 for any other."""
    (node,) = graphs(e)
    return node.detail if node.kind == "number" else 0.0
