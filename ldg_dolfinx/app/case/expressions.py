"""Users' formulas. They are parsed into a tree and translated node by node, never executed."""

import ast
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import ufl
from ufl.classes import Condition

from ...base.errors import InputError
from ...base.validation import suggestion
from ...formulas.graphs.truth import nonzero
from ...formulas.symbolic import Expr, parameter
from ...formulas.tables.table import Table

MOST_CHARACTERS, DEEPEST = 4000, 100

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_TYPOGRAPHY = str.maketrans(
    {
        "^": "**",
        "²": "**2",
        "³": "**3",
        "−": "-",
        "–": "-",
        "×": "*",
        "·": "*",
        "≤": "<=",
        "≥": ">=",
    }
)
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_COMPARISONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_ELEMENTARY = [
    "sqrt",
    "exp",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "erf",
]


def _remainder(value: Expr, period: Expr) -> Expr:
    """UFL has no floor, but an angle wraps around."""
    angle = 2 * math.pi * (value / period)
    return period * (0.5 + ufl.atan2(-ufl.sin(angle), -ufl.cos(angle)) / (2 * math.pi))


# For numbers, for UFL, and the number of arguments (0: two or more).
FUNCTIONS: dict[str, tuple[Callable, Callable, int]] = {
    **{name: (getattr(math, name), getattr(ufl, name), 1) for name in _ELEMENTARY},
    "asinh": (math.asinh, lambda v: ufl.sign(v) * ufl.ln(abs(v) + ufl.sqrt(v**2 + 1)), 1),
    "acosh": (math.acosh, lambda v: ufl.ln(v + ufl.sqrt(v**2 - 1)), 1),
    "atanh": (math.atanh, lambda v: ufl.ln((1 + v) / (1 - v)) / 2, 1),
    "atan2": (math.atan2, ufl.atan2, 2),
    "log": (math.log, ufl.ln, 1),
    "abs": (abs, abs, 1),
    "mod": (operator.mod, _remainder, 2),
    "min": (min, lambda *values: reduce(ufl.min_value, values), 0),
    "max": (max, lambda *values: reduce(ufl.max_value, values), 0),
}
RESERVED = {*FUNCTIONS, "where", "random", "and", "or", "not", "pi", "x", "y", "z", "t"} - {"mod"}
"""Released case files may have a parameter or a species `mod`."""

MEASURES = {
    "integral": ("integral(u) or integral(u, 2)", (0, 1)),
    "inflow": ("inflow(u, 2)", (1,)),
    "at": ("at(u, x, y)", (1, 2, 3)),
    "lowest": ("lowest(u)", (0,)),
    "highest": ("highest(u)", (0,)),
}
"""How each is written, and how many numbers may follow its first argument."""
MEASURING = "(measuring)"
"""The key of a `Measuring` in a scope."""


class Measuring(NamedTuple):
    """`names` has the species and the fields by their canonical names, and `states` their scope."""

    measure: Any
    names: Mapping[str, str]
    states: Callable[[Expr, Expr], dict[str, Expr]]


type Value = float | Expr
type Scope = Mapping[str, Any]


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as the two letters mu."""
    return unicodedata.normalize("NFKC", name).strip()


def translate(text: str, scope: Scope) -> Value:
    """A float if the formula is constant, else UFL. `scope` may hold tables, and "random"."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The expression is longer than {MOST_CHARACTERS} characters.")
    names: list[str] = []

    def hide(match: re.Match[str]) -> str:
        """Python's keywords, such as lambda, are ordinary names here."""
        if match[0].lower() in ("and", "or", "not"):
            return match[0].lower()
        names.append(match[0])
        return f"_{len(names) - 1}"

    source = _NAME.sub(hide, " ".join(canonical(text.translate(_TYPOGRAPHY)).split()))
    shown = repr(text if len(text) < 70 else text[:67] + "...")
    try:
        if re.search(r"[^\w\s.+\-*/()<>=!,]", source):
            raise SyntaxError
        return _Translator(names, scope).number(ast.parse(source, mode="eval").body, 0)
    except InputError as error:
        raise InputError(f"In {shown}: {error}") from None
    except SyntaxError:
        raise InputError(
            f"{shown} is not a valid expression. Use numbers with a decimal point, names, "
            "+ - * / ^, comparisons and functions such as exp(x), with * for every product."
        ) from None
    except (RecursionError, MemoryError):
        raise InputError(f"{shown} is nested more than {DEEPEST} deep.") from None
    except (ArithmeticError, ValueError):
        raise InputError(
            f"{shown} has no finite value: it overflows, divides by zero or is undefined."
        ) from None


def as_ufl(value: Value) -> Expr:
    return parameter(value) if isinstance(value, float) else value


class _Translator:
    def __init__(self, names: list[str], scope: Scope) -> None:
        self._names, self._scope = names, scope

    def number(self, node: ast.expr, depth: int) -> Value:
        value = self._visit(node, depth)
        if isinstance(value, Condition):
            return ufl.conditional(value, 1.0, 0.0)
        if isinstance(value, float) and not math.isfinite(value):
            raise OverflowError
        return value

    def _condition(self, node: ast.expr, depth: int) -> Value:
        value = self._visit(node, depth)
        if isinstance(value, float | Condition):
            return value
        return nonzero("what stands beside and, or or not", value)

    def _visit(self, node: ast.expr, depth: int) -> Value:
        depth += 1
        if depth > DEEPEST:
            raise RecursionError
        match node:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Name(name):
                return self._look_up(self._names[int(name[1:])])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                value = self.number(operand, depth)
                return -value if isinstance(sign, ast.USub) else value
            case ast.UnaryOp(ast.Not(), operand):
                value = self._condition(operand, depth)
                return float(not value) if isinstance(value, float) else ufl.Not(value)
            case ast.BinOp(left, ast.Pow(), right):
                base, exponent = self.number(left, depth), self.number(right, depth)
                if (
                    isinstance(right, ast.Constant)
                    and exponent in (2, 3, 4)
                    and not isinstance(base, float)
                ):
                    return base ** int(exponent)
                return _apply(math.pow, operator.pow, [base, exponent])
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                operands = [self.number(left, depth), self.number(right, depth)]
                if isinstance(sign, ast.Div) and isinstance(operands[1], float) and not operands[1]:
                    raise ZeroDivisionError
                return _apply(_ARITHMETIC[type(sign)], _ARITHMETIC[type(sign)], operands)
            case ast.Compare(left, signs, rights) if all(type(s) in _COMPARISONS for s in signs):
                values = [self.number(operand, depth) for operand in (left, *rights)]
                tests = [_COMPARISONS[type(sign)] for sign in signs]
                return _join(
                    all,
                    ufl.And,
                    [
                        _apply(getattr(operator, test), getattr(ufl, test), values[i : i + 2])
                        for i, test in enumerate(tests)
                    ],
                )
            case ast.BoolOp(kind, operands):
                conditions = [self._condition(operand, depth) for operand in operands]
                return _join(
                    *((all, ufl.And) if isinstance(kind, ast.And) else (any, ufl.Or)), conditions
                )
            case ast.Call(ast.Name(name), arguments, []):
                name = self._names[int(name[1:])]
                if isinstance(table := self._scope.get(name), Table):
                    return table(*(self.number(argument, depth) for argument in arguments))
                if name.lower() in MEASURES:
                    return self._measured(name.lower(), arguments, depth)
                return self._call(name.lower(), arguments, depth)
        raise SyntaxError

    def _measured(self, name: str, arguments: list[ast.expr], depth: int) -> Expr:
        if not isinstance(within := self._scope.get(MEASURING), Measuring):
            raise InputError(f"{name} serves in a variable's rate or balance, and in stop.")
        numbers = [self.number(argument, depth) for argument in arguments[1:]]
        constant = all(isinstance(number, float) for number in numbers)
        if len(arguments) - 1 not in MEASURES[name][1] or not constant:
            raise InputError(f"write {MEASURES[name][0]}, with constant numbers.")
        first = arguments[0]
        if name in ("integral", "at"):

            def integrand(rho: Expr, fields: Expr = None) -> Expr:
                scope = {**self._scope, **within.states(rho, fields), MEASURING: None}
                return as_ufl(_Translator(self._names, scope).number(first, depth))

            return getattr(within.measure, name)(integrand, *numbers)
        if not isinstance(first, ast.Name):
            raise InputError(f"write {MEASURES[name][0]}, with the name of a species.")
        species = self._names[int(first.id[1:])]
        return getattr(within.measure, name)(within.names.get(species, species), *numbers)

    def _look_up(self, name: str) -> Value:
        if isinstance(self._scope.get(name), Table):
            raise InputError(f"the table '{name}' needs an argument, as in {name}(t).")
        if name in self._scope and name != "random":
            return self._scope[name]
        if name.lower() in ("pi", "π"):
            return math.pi
        within = self._scope.get(MEASURING)
        if isinstance(within, Measuring) and name in within.names:
            raise InputError(f"'{name}' has many values. Write integral({name}) or at({name}, …).")
        known = [key for key in self._scope if key not in ("random", MEASURING)]
        raise InputError(f"the name '{name}' is not known here. {suggestion(name, [*known, 'pi'])}")

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> Value:
        counts = {key: entry[2] for key, entry in FUNCTIONS.items()} | {"where": 3}
        counts |= {"random": 1} if "random" in self._scope else {}
        if name not in counts:
            known = [*counts, *(k for k, value in self._scope.items() if isinstance(value, Table))]
            raise InputError(f"the function '{name}' is not known here. {suggestion(name, known)}")
        if len(arguments) != (counts[name] or max(len(arguments), 2)):
            raise InputError(f"{name} takes {counts[name] or 'two or more'} argument(s).")
        if name == "where":
            branches = [self.number(argument, depth) for argument in arguments[1:]]
            # Any number may be its test, as in where(x, sin(x)/x, 1).
            test = self._visit(arguments[0], depth)
            if isinstance(test, float) and all(isinstance(value, float) for value in branches):
                return branches[not test]
            return ufl.conditional(_as_condition(test), *map(as_ufl, branches))
        values = [self.number(argument, depth) for argument in arguments]
        if name == "random":
            if not isinstance(values[0], float) or values[0] % 1 or values[0] < 0:
                raise InputError("random takes a seed: a whole number that is not negative.")
            return self._scope["random"](int(values[0]))
        return _apply(*FUNCTIONS[name][:2], values)


def _apply(numeric: Callable, symbolic: Callable, values: list[Value]) -> Value:
    if all(isinstance(value, float) for value in values):
        return float(numeric(*values))
    return symbolic(*map(as_ufl, values))


def _join(numeric: Callable, symbolic: Callable, conditions: list[Value]) -> Value:
    if all(isinstance(value, float) for value in conditions):
        return float(numeric(conditions))
    return reduce(symbolic, map(_as_condition, conditions))


def _as_condition(value: Value) -> Expr:
    return value if isinstance(value, Condition) else ufl.ne(as_ufl(value), 0)
