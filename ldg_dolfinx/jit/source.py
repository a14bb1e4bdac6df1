"""The C source of a kernel: the code for one point, in a loop that can be vectorised."""

import math
from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from ufl import classes

from ..errors import InputError
from ..symbolic import Expr, is_parameter
from .rewriting import identity
from .scalars import Scalars
from .symbols import SETTINGS, Clock

MOST_VECTORISED = 100
"""Outputs. With more, vectorising takes many seconds, and the cell algebra dominates anyway."""

_FUNCTIONS = "sqrt exp erf sin cos tan asin acos atan sinh cosh tanh".split()  # noqa: SIM905
_NUMBERS = {
    **{name: f"{name}({{}})" for name in _FUNCTIONS},
    **{"sum": "{} + {}", "product": "{} * {}", "division": "{} / {}", "power": "pow({}, {})"},
    **{"ln": "log({})", "abs": "fabs({})", "atan2": "atan2({}, {})"},
    **{"min_value": "fmin({}, {})", "max_value": "fmax({}, {})", "conditional": "{} ? {} : {}"},
    **{"bessel_j": "jn({}, {})", "bessel_y": "yn({}, {})", "read": "*(const double*)(long){}"},
}
_TESTS = {
    **{"lt": "{} < {}", "le": "{} <= {}", "gt": "{} > {}", "ge": "{} >= {}"},
    **{"eq": "{} == {}", "ne": "{} != {}", "not_condition": "!{}"},
    **{"and_condition": "{} & {}", "or_condition": "{} | {}"},
}
_LOOP = """
void evaluate(long cells, long points, const double* parameters, const double* settings, double** arrays) {{
  {uniform}
  for (long cell = 0; cell < cells; ++cell) {{
    {pointers}
#ifdef __clang__
#pragma clang loop vectorize(assume_safety)
#else
#pragma GCC ivdep
#endif
    for (long point = 0; point < points; ++point) {{
      {body}
    }}
  }}
}}
"""  # noqa: E501


class Source(NamedTuple):
    """`settings` is the number of them that the code needs."""

    code: str
    reads_time: bool
    settings: int


def write(outputs: Sequence[Expr], uniform: Sequence[Expr], varying: Sequence[Expr]) -> Source:
    """`parameters` holds the entries of the `uniform` inputs in turn. `arrays` has the `varying`
    ones, then the outputs, each as (cell, entry, point)."""
    program = _Program(uniform, varying)
    stores = [
        f"a{k}[{i} * points + point] = {program.emit(value)};"
        for k, output in enumerate(outputs, len(varying))
        for i, value in enumerate(program(output))
    ]
    sizes = [math.prod(item.ufl_shape) for item in (*varying, *outputs)]
    code = _LOOP.format(
        uniform="\n  ".join(program.before_loop),
        pointers="".join(
            f"double* a{k} = arrays[{k}] + cell * {size} * points;" for k, size in enumerate(sizes)
        ),
        body="\n      ".join(program.in_loop + stores),
    )
    return Source(code, 0 in program.settings, max(program.settings, default=-1) + 1)


class _Value(NamedTuple):
    """Equal ones have the same `digest`. `code` has a gap for each operand."""

    digest: bytes
    kind: str
    code: str
    operands: tuple["_Value", ...]
    varies: bool


class _Program(Scalars[_Value]):
    """Its text depends on the structure alone, so that other numbers compile nothing."""

    def __init__(self, uniform: Sequence[Expr], varying: Sequence[Expr]) -> None:
        super().__init__()
        starts = np.cumsum([0, *(math.prod(item.ufl_shape) for item in uniform)]).tolist()
        self._starts = dict(zip(map(identity, uniform), starts, strict=False))
        self._arrays = {_key(item): k for k, item in enumerate(varying)}
        self._names: dict[bytes, str] = {}
        self.before_loop: list[str] = []
        self.in_loop: list[str] = []
        self.settings: set[int] = set()

    def emit(self, root: _Value) -> str:
        """Write the lines that a value needs, and return its name."""
        stack = [root]
        while stack:
            value = stack[-1]
            if missing := [o for o in value.operands if o.digest not in self._names]:
                stack += missing
            elif stack.pop().digest not in self._names:
                self._names[value.digest] = name = f"v{len(self._names)}"
                code = value.code.format(*(self._names[o.digest] for o in value.operands))
                lines = self.in_loop if value.varies else self.before_loop
                lines.append(f"const {value.kind} {name} = {code};")
        return self._names[root.digest]

    def number(self, value: float) -> _Value:
        return _value(repr(value).replace("inf", "INFINITY").replace("nan", "NAN"))

    def operation(self, kind: str, *operands: _Value) -> _Value:
        if kind in ("sum", "product"):
            operands = tuple(sorted(operands))
        if kind == "power" and operands[1].code in ("2.0", "3.0", "4.0"):
            return _value(" * ".join(["{0}"] * int(operands[1].code[0])), operands[0])
        if kind in _TESTS:
            return _value(_TESTS[kind], *operands, kind="bool")
        if kind not in _NUMBERS:
            raise InputError(f"Data and models cannot contain UFL's '{kind}'.")
        return _value(_NUMBERS[kind], *operands)

    def variable(self, e: Expr) -> _Value | None:
        return self.leaf(e, ()) if is_parameter(e) else None

    def leaf(self, e: Expr, entry: tuple[int, ...]) -> _Value:
        offset = int(np.ravel_multi_index(entry, e.ufl_shape)) if entry else 0
        if e is SETTINGS or isinstance(e, Clock):
            self.settings.add(offset)
            return _value(f"settings[{offset}]")
        if _key(e) in self._arrays:
            return _value(f"a{self._arrays[_key(e)]}[{offset} * points + point]", varies=True)
        if identity(e) in self._starts:
            return _value(f"parameters[{self._starts[identity(e)] + offset}]")
        raise InputError(
            f"Data and models cannot contain '{e}'. Interpolate it into a Function first."
        )


def _key(e: Expr) -> object:
    """The position is the same, whichever mesh it was written for."""
    return type(e) if isinstance(e, classes.GeometricQuantity) else identity(e)


def _value(code: str, *operands: _Value, kind: str = "double", varies: bool = False) -> _Value:
    digest = blake2b(code.encode() + b"".join(o.digest for o in operands), digest_size=16).digest()
    return _Value(digest, kind, code, operands, varies or any(o.varies for o in operands))
