"""Writing an entry of A as a sum of products a(ρ) b, in which each a holds one density alone."""

from collections.abc import Callable
from functools import reduce

import ufl
from dolfinx import fem
from ufl import classes

from ...formulas.rewriting import constants_of, nodes_of
from ...formulas.symbolic import Expr
from ...formulas.symbols import Unknown

type Product = tuple[Expr, Expr]

_ONE = ufl.as_ufl(1.0)
_PARTED = classes.Sum, classes.Product, classes.Division, classes.Conditional


def separate(e: Expr, species: int, is_rough: Callable[[Expr], bool]) -> list[Product]:
    """For one of `Entries`. b takes what cannot be taken apart, and sums with no rough term."""
    own, others = _holds(e, species)
    # A constant that a callback may change stays out of a, if it is a factor.
    if not own or not (others or (isinstance(e, _PARTED) and constants_of(e))):
        return [(e, _ONE) if own else (_ONE, e)]
    if not isinstance(e, classes.Product | classes.Division) and not is_rough(e):
        return [(_ONE, e) if others else (e, _ONE)]
    if isinstance(e, classes.Sum | classes.Product | classes.Division):
        first, second = (separate(operand, species, is_rough) for operand in e.ufl_operands)
        if isinstance(e, classes.Sum):
            return first + second
        if isinstance(e, classes.Division):
            (a, b), *more = second
            whole = 1 / e.ufl_operands[1]
            mixed = _holds(whole, species)[1]
            second = [((_ONE, whole) if mixed else (whole, _ONE)) if more else (1 / a, 1 / b)]
        return [(a * c, b * d) for a, b in first for c, d in second]
    if isinstance(e, classes.Conditional):
        test, true, false = e.ufl_operands
        if isinstance(test, classes.NotCondition):
            return separate(ufl.conditional(*test.ufl_operands, false, true), species, is_rough)
        if all(_holds(test, species)) and isinstance(test, classes.AndCondition):
            nested = reduce(lambda a, t: ufl.conditional(t, a, false), test.ufl_operands, true)
            return separate(nested, species, is_rough)
        if all(_holds(test, species)) and isinstance(test, classes.OrCondition):
            nested = reduce(lambda a, t: ufl.conditional(t, true, a), test.ufl_operands, false)
            return separate(nested, species, is_rough)
        own, others = _holds(test, species)
        return [
            (ufl.conditional(holds, a, 0), b) if not others else (a, ufl.conditional(holds, b, 0))
            for holds, branch in ((test, true), (ufl.Not(test), false))
            for a, b in separate(branch, species, is_rough)
        ]
    return [(_ONE, e)]


def _holds(e: Expr, species: int) -> tuple[bool, bool]:
    """Whether it holds that density, and whether anything else that varies."""
    kinds = classes.Constant, classes.Coefficient, classes.GeometricQuantity
    inputs = [node for node in nodes_of([e]) if isinstance(node, kinds)]
    inputs = [node for node in inputs if not isinstance(node, fem.Constant)]
    own = [isinstance(node, Unknown) and node.index == species for node in inputs]
    return any(own), not all(own)
