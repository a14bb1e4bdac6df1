"""The operators, functions and measures that users' formulas may use."""

import ast
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import ufl

from ...formulas.symbolic import Expr


class Builtin(NamedTuple):
    """An operator or a function, in its two forms.

    numeric: for floats.
    symbolic: for UFL expressions.
    arguments: how many it takes, or None for two or more.
    """

    numeric: Callable
    symbolic: Callable
    arguments: int | None


ARITHMETIC: dict[type[ast.operator], Builtin] = {
    ast.Add: Builtin(operator.add, operator.add, 2),
    ast.Sub: Builtin(operator.sub, operator.sub, 2),
    ast.Mult: Builtin(operator.mul, operator.mul, 2),
    ast.Div: Builtin(operator.truediv, operator.truediv, 2),
    ast.Pow: Builtin(math.pow, operator.pow, 2),
}
COMPARISONS: dict[type[ast.cmpop], Builtin] = {
    ast.Lt: Builtin(operator.lt, ufl.lt, 2),
    ast.LtE: Builtin(operator.le, ufl.le, 2),
    ast.Gt: Builtin(operator.gt, ufl.gt, 2),
    ast.GtE: Builtin(operator.ge, ufl.ge, 2),
    ast.Eq: Builtin(operator.eq, ufl.eq, 2),
    ast.NotEq: Builtin(operator.ne, ufl.ne, 2),
}


def _asinh(value: Expr) -> Expr:
    return ufl.sign(value) * ufl.ln(abs(value) + ufl.sqrt(value**2 + 1))


def _acosh(value: Expr) -> Expr:
    return ufl.ln(value + ufl.sqrt(value**2 - 1))


def _atanh(value: Expr) -> Expr:
    return ufl.ln((1 + value) / (1 - value)) / 2


def _remainder(value: Expr, period: Expr) -> Expr:
    """The value modulo the period. UFL has no floor, but an angle wraps around."""
    angle = 2 * math.pi * (value / period)
    return period * (0.5 + ufl.atan2(-ufl.sin(angle), -ufl.cos(angle)) / (2 * math.pi))


FUNCTIONS = {
    "sqrt": Builtin(math.sqrt, ufl.sqrt, 1),
    "exp": Builtin(math.exp, ufl.exp, 1),
    "sin": Builtin(math.sin, ufl.sin, 1),
    "cos": Builtin(math.cos, ufl.cos, 1),
    "tan": Builtin(math.tan, ufl.tan, 1),
    "asin": Builtin(math.asin, ufl.asin, 1),
    "acos": Builtin(math.acos, ufl.acos, 1),
    "atan": Builtin(math.atan, ufl.atan, 1),
    "sinh": Builtin(math.sinh, ufl.sinh, 1),
    "cosh": Builtin(math.cosh, ufl.cosh, 1),
    "tanh": Builtin(math.tanh, ufl.tanh, 1),
    "erf": Builtin(math.erf, ufl.erf, 1),
    "asinh": Builtin(math.asinh, _asinh, 1),
    "acosh": Builtin(math.acosh, _acosh, 1),
    "atanh": Builtin(math.atanh, _atanh, 1),
    "atan2": Builtin(math.atan2, ufl.atan2, 2),
    "log": Builtin(math.log, ufl.ln, 1),
    "abs": Builtin(abs, abs, 1),
    "mod": Builtin(operator.mod, _remainder, 2),
    "min": Builtin(min, lambda *values: reduce(ufl.min_value, values), None),
    "max": Builtin(max, lambda *values: reduce(ufl.max_value, values), None),
}
"""The functions of numbers, by name. The translator treats `where` and `random` itself."""

RESERVED = {*FUNCTIONS, "where", "random", "and", "or", "not", "pi", "x", "y", "z", "t"} - {"mod"}
"""The names that a case may not define. Released case files may define `mod`, so it is free."""


class MeasureSyntax(NamedTuple):
    """How a measure of the solution is written.

    example: for messages.
    number_counts: how many numbers may follow its first argument.
    takes_formula: whether that argument is a formula, or else the name of a species.
    """

    example: str
    number_counts: tuple[int, ...]
    takes_formula: bool


MEASURES = {
    "integral": MeasureSyntax("integral(u) or integral(u, 2)", (0, 1), takes_formula=True),
    "inflow": MeasureSyntax("inflow(u, 2)", (1,), takes_formula=False),
    "at": MeasureSyntax("at(u, x, y)", (1, 2, 3), takes_formula=True),
    "lowest": MeasureSyntax("lowest(u)", (0,), takes_formula=False),
    "highest": MeasureSyntax("highest(u)", (0,), takes_formula=False),
}
"""The measures that a variable's equation and `stop` may use, by name."""
