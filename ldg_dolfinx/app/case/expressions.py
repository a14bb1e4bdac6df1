"""Users' formulas. They are parsed into a tree and translated node by node, never executed."""

import ast
import math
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
from .functions import ARITHMETIC, COMPARISONS, FUNCTIONS, MEASURES, Builtin

_MOST_CHARACTERS = 4000
_DEEPEST = 100
"""The most levels to which a formula may be nested."""
_WHOLE_EXPONENTS = (2, 3, 4)
"""Written as plain numbers, these exponents reach UFL as integers, and not as parameters."""
_LONGEST_QUOTE = 70
"""A message shortens a formula of so many characters or more."""

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
"""A name. The e of 1e3 is none, and neither is what follows a point."""
_FORBIDDEN = re.compile(r"[^\w\s.+\-*/()<>=!,]")
"""A character that no formula has."""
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
"""What people type or paste, with what Python's parser takes instead."""

MEASURING = "(measuring)"
"""The key of a `Measuring` in a scope. No name in a formula can be the same."""


class Measuring(NamedTuple):
    """What a formula needs in order to use measures such as `integral(u)`.

    measure: the object that a variable's equation gets, with a method for each of `MEASURES`.
    names: the species and the fields as they are spelt, by their canonical names.
    scope_of_state: from ρ, the fields and the surfaces' species to their entries,
        by their canonical names.
    """

    measure: Any
    names: Mapping[str, str]
    scope_of_state: Callable[[Expr, Expr, Expr], dict[str, Expr]]


class Definition(NamedTuple):
    """A formula that has a name. It is translated anew wherever that name is used."""

    text: str


type Value = float | Expr
"""A float if it is constant, and else UFL."""
type Scope = Mapping[str, Any]
"""Values, definitions and tables by canonical name. It may also hold "random" and `MEASURING`."""


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as the two letters mu."""
    return unicodedata.normalize("NFKC", name).strip()


def translate(text: str, scope: Scope) -> Value:
    """The value of a formula with the names of this scope. Any fault in it is an `InputError`."""
    return _translate(text, scope, {})


def _translate(text: str, scope: Scope, defined: dict[str, Value]) -> Value:
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"The expression is longer than {_MOST_CHARACTERS} characters.")
    source, names = _as_python(text)
    quoted = repr(text if len(text) < _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")
    try:
        if _FORBIDDEN.search(source):
            raise SyntaxError
        tree = ast.parse(source, mode="eval").body
        return _Translator(names, scope, defined).number(tree, depth=0)
    except InputError as error:
        raise InputError(f"In {quoted}: {error}") from None
    except SyntaxError:
        raise InputError(
            f"{quoted} is not a valid expression. Use numbers with a decimal point, names, "
            "+ - * / ^, comparisons and functions such as exp(x), with * for every product."
        ) from None
    except (RecursionError, MemoryError):
        raise InputError(f"{quoted} is nested more than {_DEEPEST} deep.") from None
    except (ArithmeticError, ValueError):
        raise InputError(
            f"{quoted} has no finite value: it overflows, divides by zero or is undefined."
        ) from None


def names_in(text: str) -> list[str]:
    """The canonical names that a formula mentions, those of functions included."""
    return _as_python(text)[1]


def as_ufl(value: Value) -> Expr:
    """The value in UFL. A float becomes a parameter, so that changing it compiles nothing."""
    return parameter(value) if isinstance(value, float) else value


def _as_python(text: str) -> tuple[str, list[str]]:
    """The formula in Python's syntax, with _0, _1, … for its names, and the list of those names.

    The placeholders let Python's keywords, such as lambda, serve as ordinary names.
    """
    names: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        word = match[0]
        if word.lower() in ("and", "or", "not"):
            return word.lower()
        names.append(word)
        return f"_{len(names) - 1}"

    one_line = " ".join(canonical(text.translate(_TYPOGRAPHY)).split())
    return _NAME.sub(placeholder, one_line), names


class _Translator:
    """It turns the nodes of a formula's tree into values. `depth` is the level of a node's parent.

    It raises Python's own errors for a fault of the syntax, of the depth or of the arithmetic, and
    `translate` words those.
    """

    def __init__(self, names: list[str], scope: Scope, defined: dict[str, Value]) -> None:
        """`defined` collects the definitions that have been translated in this scope."""
        self._names = names
        self._scope = scope
        self._defined = defined

    def number(self, node: ast.expr, depth: int) -> Value:
        """The node as a number. A condition counts as 1 where it holds, and as 0 elsewhere."""
        value = self._visit(node, depth)
        if isinstance(value, Condition):
            return ufl.conditional(value, 1.0, 0.0)
        if isinstance(value, float) and not math.isfinite(value):
            raise OverflowError
        return value

    def _condition(self, node: ast.expr, depth: int) -> Value:
        """The node as a condition, or as a float. A number holds where it is not 0."""
        value = self._visit(node, depth)
        if isinstance(value, float | Condition):
            return value
        return nonzero("what stands beside and, or or not", value)

    def _visit(self, node: ast.expr, depth: int) -> Value:
        """The node as what it is, a number or a condition."""
        depth += 1
        if depth > _DEEPEST:
            raise RecursionError
        match node:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Name(placeholder):
                return self._look_up(self._name_of(placeholder))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.number(operand, depth)
            case ast.UnaryOp(ast.USub(), operand):
                return -self.number(operand, depth)
            case ast.UnaryOp(ast.Not(), operand):
                condition = self._condition(operand, depth)
                return float(not condition) if isinstance(condition, float) else ufl.Not(condition)
            case ast.BinOp(left, sign, right) if type(sign) in ARITHMETIC:
                return self._arithmetic(left, sign, right, depth)
            case ast.Compare(left, signs, rights) if all(type(s) in COMPARISONS for s in signs):
                return self._comparison([left, *rights], signs, depth)
            case ast.BoolOp(ast.And(), operands):
                return _join(all, ufl.And, [self._condition(one, depth) for one in operands])
            case ast.BoolOp(ast.Or(), operands):
                return _join(any, ufl.Or, [self._condition(one, depth) for one in operands])
            case ast.Call(ast.Name(placeholder), arguments, []):
                return self._call(self._name_of(placeholder), arguments, depth)
        raise SyntaxError

    def _name_of(self, placeholder: str) -> str:
        return self._names[int(placeholder[1:])]

    def _look_up(self, name: str) -> Value:
        if isinstance(self._scope.get(name), Table):
            raise InputError(f"the table '{name}' needs an argument, as in {name}(t).")
        if isinstance(self._scope.get(name), Definition):
            if name not in self._defined:
                self._defined[name] = _translate(self._scope[name].text, self._scope, self._defined)
            return self._defined[name]
        if name in self._scope and name != "random":
            return self._scope[name]
        if name.lower() in ("pi", "π"):
            return math.pi
        measuring = self._scope.get(MEASURING)
        if isinstance(measuring, Measuring) and name in measuring.names:
            raise InputError(f"'{name}' has many values. Write integral({name}) or at({name}, …).")
        known = [key for key in self._scope if key not in ("random", MEASURING)]
        raise InputError(f"the name '{name}' is not known here. {suggestion(name, [*known, 'pi'])}")

    def _arithmetic(self, left: ast.expr, sign: ast.operator, right: ast.expr, depth: int) -> Value:
        first = self.number(left, depth)
        second = self.number(right, depth)
        if isinstance(sign, ast.Div) and isinstance(second, float) and second == 0:
            raise ZeroDivisionError
        if isinstance(sign, ast.Pow) and not isinstance(first, float):
            is_plain_number = isinstance(right, ast.Constant)
            if is_plain_number and second in _WHOLE_EXPONENTS:
                return first ** int(second)
        return _apply(ARITHMETIC[type(sign)], [first, second])

    def _comparison(self, operands: list[ast.expr], signs: list[ast.cmpop], depth: int) -> Value:
        """A chain such as 0 < x <= 1, which holds where each of its comparisons does."""
        values = [self.number(operand, depth) for operand in operands]
        tests = [_apply(COMPARISONS[type(sign)], values[i : i + 2]) for i, sign in enumerate(signs)]
        return _join(all, ufl.And, tests)

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> Value:
        """A table, a measure or a function at these arguments. Only tables heed the letter case."""
        table = self._scope.get(name)
        if isinstance(table, Table):
            return table(*(self.number(argument, depth) for argument in arguments))
        name = name.lower()
        if name in MEASURES:
            return self._measure(name, arguments, depth)
        self._check_call(name, len(arguments))
        if name == "where":
            return self._where(arguments, depth)
        values = [self.number(argument, depth) for argument in arguments]
        if name == "random":
            return self._random(values[0])
        return _apply(FUNCTIONS[name], values)

    def _check_call(self, name: str, count: int) -> None:
        """Raise unless there is such a function, and it takes so many arguments."""
        counts = {key: function.arguments for key, function in FUNCTIONS.items()}
        counts["where"] = 3
        if "random" in self._scope:
            counts["random"] = 1
        if name not in counts:
            tables = [key for key, value in self._scope.items() if isinstance(value, Table)]
            hint = suggestion(name, [*counts, *tables])
            raise InputError(f"the function '{name}' is not known here. {hint}")
        expected = counts[name]
        if expected is None and count < 2:
            raise InputError(f"{name} takes two or more argument(s).")
        if expected is not None and count != expected:
            raise InputError(f"{name} takes {expected} argument(s).")

    def _where(self, arguments: list[ast.expr], depth: int) -> Value:
        """where(test, a, b), which is a where the test holds, and b elsewhere."""
        if_true = self.number(arguments[1], depth)
        if_false = self.number(arguments[2], depth)
        # Any number may be its test, as in where(x, sin(x)/x, 1).
        test = self._visit(arguments[0], depth)
        if _are_constant([test, if_true, if_false]):
            return if_true if test else if_false
        return ufl.conditional(_as_condition(test), as_ufl(if_true), as_ufl(if_false))

    def _random(self, seed: Value) -> Expr:
        if not isinstance(seed, float) or seed % 1 != 0 or seed < 0:
            raise InputError("random takes a seed: a whole number that is not negative.")
        return self._scope["random"](int(seed))

    def _measure(self, name: str, arguments: list[ast.expr], depth: int) -> Expr:
        """One of `MEASURES`, of a formula or of a species."""
        measuring = self._scope.get(MEASURING)
        if not isinstance(measuring, Measuring):
            raise InputError(f"{name} serves in a variable's rate or balance, and in stop.")
        syntax = MEASURES[name]
        numbers = [self.number(argument, depth) for argument in arguments[1:]]
        if len(arguments) - 1 not in syntax.number_counts or not _are_constant(numbers):
            raise InputError(f"write {syntax.example}, with constant numbers.")
        measured = arguments[0]
        measure = getattr(measuring.measure, name)

        def integrand(rho: Expr, fields: Expr = None, surface: Expr = None) -> Expr:
            # Within a measure the species have values, and no further measure can be taken.
            of_state = measuring.scope_of_state(rho, fields, surface)
            scope = {**self._scope, **of_state, MEASURING: None}
            return as_ufl(_Translator(self._names, scope, {}).number(measured, depth))

        if syntax.takes_formula:
            return measure(integrand, *numbers)
        if not isinstance(measured, ast.Name):
            raise InputError(f"write {syntax.example}, with the name of a species.")
        species = self._name_of(measured.id)
        return measure(measuring.names.get(species, species), *numbers)


def _are_constant(values: list[Value]) -> bool:
    return all(isinstance(value, float) for value in values)


def _apply(operation: Builtin, values: list[Value]) -> Value:
    """Compute the operation if all values are constant, and else write it in UFL."""
    if _are_constant(values):
        return float(operation.numeric(*values))
    return operation.symbolic(*map(as_ufl, values))


def _join(numeric: Callable, symbolic: Callable, conditions: list[Value]) -> Value:
    """Join conditions, with `all` and UFL's `And` or with `any` and its `Or`."""
    if _are_constant(conditions):
        return float(numeric(conditions))
    return reduce(symbolic, map(_as_condition, conditions))


def _as_condition(value: Value) -> Expr:
    return value if isinstance(value, Condition) else ufl.ne(as_ufl(value), 0)
