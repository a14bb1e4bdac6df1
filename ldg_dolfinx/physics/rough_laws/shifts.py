"""Jumps and poles of A at a density that depends on the place, the time or other species."""

import ufl
from ufl import classes

from ...formulas.compiling.entries import Entries
from ...formulas.graphs.graph import Graphs, Node, On, walk
from ...formulas.rewriting import nodes_of
from ...formulas.symbolic import Expr, parameter
from ...formulas.symbols import Unknown

type Affine = dict[Node | None, tuple[float, Expr]]
"""The terms of a sum with their factors. None stands for the constant one."""


def shifted(
    entry: Expr, argument: Expr, species: int, into: Unknown, graphs: Graphs
) -> tuple[Expr, Expr] | None:
    """If `argument` is α(ρ − c) for that species: the entry in terms of `into` = ρ − c, and c."""
    own = _normalized(argument, species, graphs)
    if own is None:
        return None
    _, level, rest = own

    def rewritten(e: Expr) -> Expr | None:
        other = _normalized(e, species, graphs)
        factors = other and [
            {key: round(f, 12) for key, (f, _) in r.items()} for r in (other[2], rest)
        ]
        if not other or not factors or factors[0] != factors[1]:
            return None
        return parameter(other[0]) * (into + parameter(other[1] - level))

    class Rewriting(Entries):
        def _translate(self, e: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Expr:
            if isinstance(e, classes.Sum) and (new := rewritten(e)) is not None:
                return new
            if is_test(e) and (new := rewritten(e.ufl_operands[0] - e.ufl_operands[1])) is not None:
                return type(e)(new, ufl.zero())
            return super()._translate(e, entry, indices)

    shift = sum(parameter(-factor) * term for factor, term in rest.values()) - parameter(level)
    return Rewriting()(entry)[0], shift


def arguments(entry: Expr) -> list[Expr]:
    """The differences that its tests compare, then its sums. Any may be the argument of a jump."""
    nodes = nodes_of([ufl.as_ufl(entry)])
    tests = [e.ufl_operands[0] - e.ufl_operands[1] for e in nodes if is_test(e)]
    return tests + [e for e in nodes if isinstance(e, classes.Sum)][::-1]


def is_test(e: Expr) -> bool:
    return isinstance(e, classes.LT | classes.LE | classes.GT | classes.GE)


def _normalized(e: Expr, species: int, graphs: Graphs) -> tuple[float, float, Affine] | None:
    """α, β and r in e = α(ρ + β + r), if r is free of that density, and is not 0."""
    rho = graphs.node("input", detail=species, on=On.STATE)
    terms = _affine(e, graphs)
    (slope, _), (level, _) = terms.pop(rho, (0.0, None)), terms.pop(None, (0.0, None))
    if not slope or not terms or rho in walk(node for node in terms if node):
        return None
    return slope, level / slope, {node: (f / slope, term) for node, (f, term) in terms.items()}


def _affine(e: Expr, graphs: Graphs, factor: float = 1.0) -> Affine:
    (node,) = graphs(e)
    if node.kind == "number":
        return {None: (factor * node.detail, 1)}
    if isinstance(e, classes.Sum):
        first, second = (_affine(operand, graphs, factor) for operand in e.ufl_operands)
        return first | {k: (f + first.get(k, (0, 0))[0], term) for k, (f, term) in second.items()}
    if isinstance(e, classes.Product | classes.Division):
        for k in (1, 0)[: 1 + isinstance(e, classes.Product)]:
            (number,) = graphs(e.ufl_operands[k])
            if number.kind == "number" and number.detail:
                own = number.detail if isinstance(e, classes.Product) else 1 / number.detail
                return _affine(e.ufl_operands[1 - k], graphs, factor * own)
    return {node: (factor, e)}
