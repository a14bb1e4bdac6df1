"""Writing an entry of A as a sum of products a(ρ) b, in which each a holds one density alone."""

from collections.abc import Callable

import ufl
from dolfinx import fem
from ufl import classes

from ...formulas.rewriting import constants_of, nodes_of
from ...formulas.symbolic import Expr
from ...formulas.symbols import Unknown

type Product = tuple[Expr, Expr]
"""The factors a and b."""
type IsRough = Callable[[Expr], bool]

_ONE = ufl.as_ufl(1.0)
_SEPARABLE = classes.Sum, classes.Product, classes.Division, classes.Conditional


def separate(e: Expr, species: int, is_rough: IsRough) -> list[Product]:
    """Write `e` as a sum of products a·b, in which each a holds this species' density alone.

    `e` must consist of operations on single numbers, as `Entries` makes them. The factor b takes
    what cannot be taken apart, and those sums of several inputs that have no rough term.
    """
    holds_density, holds_others = _dependence(e, species)
    if not holds_density:
        return [(_ONE, e)]
    # A constant that a callback may change stays out of a, if it is a factor.
    may_shed_constant = isinstance(e, _SEPARABLE) and constants_of(e)
    if not holds_others and not may_shed_constant:
        return [(e, _ONE)]

    if isinstance(e, classes.Product):
        first, second = (separate(factor, species, is_rough) for factor in e.ufl_operands)
        return _multiplied(first, second)
    if isinstance(e, classes.Division):
        numerator, denominator = e.ufl_operands
        first = separate(numerator, species, is_rough)
        return _multiplied(first, [_reciprocal(denominator, species, is_rough)])
    if not is_rough(e):
        return [_undivided(e, species)]
    if isinstance(e, classes.Sum):
        first, second = (separate(term, species, is_rough) for term in e.ufl_operands)
        return first + second
    if isinstance(e, classes.Conditional):
        return _separate_conditional(e, species, is_rough)
    return [(_ONE, e)]


def _multiplied(first: list[Product], second: list[Product]) -> list[Product]:
    """Multiply two sums of products out."""
    return [(a * c, b * d) for a, b in first for c, d in second]


def _reciprocal(denominator: Expr, species: int, is_rough: IsRough) -> Product:
    """Separate 1/denominator. That succeeds only if the denominator is a single product."""
    products = separate(denominator, species, is_rough)
    if len(products) > 1:
        return _undivided(1 / denominator, species)
    a, b = products[0]
    return 1 / a, 1 / b


def _undivided(e: Expr, species: int) -> Product:
    """Make all of `e` one factor: b if it holds anything but the density, and else a."""
    _, holds_others = _dependence(e, species)
    return (_ONE, e) if holds_others else (e, _ONE)


def _separate_conditional(e: Expr, species: int, is_rough: IsRough) -> list[Product]:
    """Separate both branches, and switch each of their products off where it does not hold."""
    test, if_true, if_false = e.ufl_operands
    if isinstance(test, classes.NotCondition):
        return separate(ufl.conditional(*test.ufl_operands, if_false, if_true), species, is_rough)

    # A test that joins one of the density with one of something else becomes two nested ones.
    holds_density, holds_others = _dependence(test, species)
    is_mixed = holds_density and holds_others
    if is_mixed and isinstance(test, classes.AndCondition):
        nested = if_true
        for operand in test.ufl_operands:
            nested = ufl.conditional(operand, nested, if_false)
        return separate(nested, species, is_rough)
    if is_mixed and isinstance(test, classes.OrCondition):
        nested = if_false
        for operand in test.ufl_operands:
            nested = ufl.conditional(operand, if_true, nested)
        return separate(nested, species, is_rough)

    products = []
    for condition, branch in ((test, if_true), (ufl.Not(test), if_false)):
        for a, b in separate(branch, species, is_rough):
            if holds_others:
                products.append((a, ufl.conditional(condition, b, 0)))
            else:
                products.append((ufl.conditional(condition, a, 0), b))
    return products


def _dependence(e: Expr, species: int) -> tuple[bool, bool]:
    """Say whether `e` holds this species' density, and whether it holds any other input.

    A user's `fem.Constant` does not count as an input.
    """
    kinds = classes.Constant, classes.Coefficient, classes.GeometricQuantity
    inputs = [node for node in nodes_of([e]) if isinstance(node, kinds)]
    inputs = [node for node in inputs if not isinstance(node, fem.Constant)]
    is_density = [isinstance(node, Unknown) and node.index == species for node in inputs]
    return any(is_density), not all(is_density)
