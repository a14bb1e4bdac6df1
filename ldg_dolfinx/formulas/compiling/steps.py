"""UFL expressions as a list of steps on single numbers, in which nothing is computed twice."""

import math
from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from ufl import classes

from ...base.errors import InputError
from ..rewriting import identity
from ..scalars import Scalars
from ..symbolic import VARIABLES, Expr, is_parameter
from ..symbols import SETTINGS, Clock

_FUNCTIONS = "sqrt exp erf sin cos tan asin acos atan sinh cosh tanh".split()  # noqa: SIM905
OPERATIONS = {
    **{name: f"{name}({{}})" for name in _FUNCTIONS},
    **{"sum": "{} + {}", "product": "{} * {}", "division": "{} / {}", "power": "pow({}, {})"},
    **{"ln": "log({})", "abs": "fabs({})", "atan2": "atan2({}, {})"},
    **{"min_value": "fmin({}, {})", "max_value": "fmax({}, {})", "conditional": "{} ? {} : {}"},
    **{"bessel_j": "jn({}, {})", "bessel_y": "yn({}, {})", "read": "*(const double*)(long){}"},
    **{"lt": "{} < {}", "le": "{} <= {}", "gt": "{} > {}", "ge": "{} >= {}"},
    **{"eq": "{} == {}", "ne": "{} != {}", "not_condition": "!{}"},
    **{"and_condition": "!!{} & !!{}", "or_condition": "!!{} | !!{}"},
}
"""In C, by UFL's names."""

type Step = tuple[str, Sequence[int], Sequence[float]]
"""Its kind, the earlier steps that are its operands, and its details. Besides the OPERATIONS there
are these kinds, with these details:

number: its value.
parameter, setting: its index.
input, output: the array, the entry in it, and the array's number of entries.
"""


def steps_of(
    outputs: Sequence[Expr], uniform: Sequence[Expr], varying: Sequence[Expr]
) -> list[Step]:
    """The parameters are the entries of the `uniform` inputs in turn. The arrays are the `varying`
    inputs, then the outputs. The steps depend on the structure alone."""
    values, steps, places = _Values(uniform, varying), list[Step](), dict[bytes, int]()
    for array, output in enumerate(outputs, len(varying)):
        for entry, root in enumerate(entries := values(output)):
            stack = [root]
            while stack:
                value = stack[-1]
                if missing := [o for o in value.operands if o.digest not in places]:
                    stack += missing
                elif stack.pop().digest not in places:
                    places[value.digest] = len(steps)
                    operands = [places[operand.digest] for operand in value.operands]
                    steps.append((value.kind, operands, value.details))
            steps.append(("output", [places[root.digest]], (array, entry, len(entries))))
    return steps


class _Value(NamedTuple):
    """Equal ones have the same `digest`."""

    digest: bytes
    kind: str
    operands: tuple["_Value", ...]
    details: tuple[float, ...]


class _Values(Scalars[_Value]):
    def __init__(self, uniform: Sequence[Expr], varying: Sequence[Expr]) -> None:
        super().__init__()
        starts = np.cumsum([0, *(math.prod(item.ufl_shape) for item in uniform)]).tolist()
        self._starts = dict(zip(map(identity, uniform), starts, strict=False))
        self._arrays = {_key(item): k for k, item in enumerate(varying)}

    def number(self, value: float) -> _Value:
        return _value("number", (), value)

    def operation(self, kind: str, *operands: _Value) -> _Value:
        if kind not in OPERATIONS:
            raise InputError(f"Data and models cannot contain UFL's '{kind}'.")
        if kind == "power" and operands[1] in _SMALL_POWERS:
            base, exponent = operands[0], operands[1].details[0]
            lower = base if exponent == 2 else self.operation(kind, base, self.number(exponent - 1))
            return self.operation("product", lower, base)
        return _value(kind, tuple(sorted(operands)) if kind in ("sum", "product") else operands)

    def variable(self, e: Expr) -> _Value | None:
        return self.leaf(e, ()) if is_parameter(e) else None

    def leaf(self, e: Expr, entry: tuple[int, ...]) -> _Value:
        offset = int(np.ravel_multi_index(entry, e.ufl_shape)) if entry else 0
        if e is SETTINGS or isinstance(e, Clock):
            return _value("setting", (), offset)
        if e is VARIABLES:
            return _value("setting", (), 1 + offset)
        if _key(e) in self._arrays:
            return _value("input", (), self._arrays[_key(e)], offset, math.prod(e.ufl_shape))
        if identity(e) in self._starts:
            return _value("parameter", (), self._starts[identity(e)] + offset)
        raise InputError(
            f"Data and models cannot contain '{e}'. Interpolate it into a Function first."
        )


def _key(e: Expr) -> object:
    """The position is the same, whichever mesh it was written for."""
    return type(e) if isinstance(e, classes.GeometricQuantity) else identity(e)


def _value(kind: str, operands: tuple[_Value, ...], *details: float) -> _Value:
    text = f"{kind}{details}".encode() + b"".join(operand.digest for operand in operands)
    return _Value(blake2b(text, digest_size=16).digest(), kind, operands, details)


_SMALL_POWERS = [_value("number", (), exponent) for exponent in (2.0, 3.0, 4.0)]
