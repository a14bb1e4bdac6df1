"""A kernel's steps in a loop over points: compiled, or run by an interpreter that serves all."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from . import native
from .steps import OPERATIONS, Step

_MOST_INTERPRETED = 4096
"""Points. With more, a thousand evaluations lose more time than the compiler takes."""
_MOST_VECTORISED = 100
"""Outputs. With more, vectorising takes many seconds, and the cell algebra dominates anyway."""
_EXACT = "-ffp-contract=off"  # so that terms which cancel in the UFL cancel exactly

_KINDS = {
    kind: k for k, kind in enumerate(["parameter", "setting", "input", "output", *OPERATIONS])
}
_TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "not_condition", "and_condition", "or_condition")
_LOOP = """
void evaluate(long cells, long points, const Given* given, const double* settings, double** arrays) {{
  {uniform}
  for (long cell = 0; cell < cells; ++cell) {{
    {pointers}
    INDEPENDENT for (long point = 0; point < points; ++point) {{
      {body}
    }}
  }}
}}
"""  # noqa: E501


class Loop:
    """Of steps that have so many `parameters`."""

    def __init__(self, steps: Sequence[Step], parameters: int) -> None:
        self._steps, self.numbers = steps, list[float]()
        last_use = {operand: k for k, step in enumerate(steps) for operand in step[1]}
        slots, free, rows, self._slots = dict[int, int](), list[int](), [], 0
        for k, (kind, operands, details) in enumerate(steps):
            given = [slots[operand] for operand in operands]
            free += {slots[operand] for operand in operands if last_use[operand] == k}
            if kind == "number":
                self.numbers.append(details[0])
                kind, details = "parameter", [parameters + len(self.numbers) - 1]
            if kind == "output":
                slots[k] = given[0]
            elif free:
                slots[k] = free.pop()
            else:
                slots[k], self._slots = self._slots, self._slots + 1
            rows.append([_KINDS[kind], slots[k], *(details or given), 0, 0][:5])
        self._rows = np.array(rows, np.int32)

    def given(self, uniform: np.ndarray) -> native.Struct:
        """`uniform` has the parameters, then the `numbers`."""
        return native.Struct(uniform, self._slots, len(self._rows), self._rows)

    def library(self, points: int) -> native.Library:
        """The one that is to evaluate it at so many points."""
        return _interpreter() if points <= _MOST_INTERPRETED else self._compiled

    @cached_property
    def _compiled(self) -> native.Library:
        source = native.read(__file__, "loops.h") + _source(self._steps)
        outputs = sum(step[0] == "output" for step in self._steps)
        return native.Library(
            source, _EXACT, *["-fno-tree-vectorize"] * (outputs > _MOST_VECTORISED)
        )


@cache
def _interpreter() -> native.Library:
    cases = [
        f"case {k}: EACH_POINT value[k] = {code.format('a[k]', 'b[k]', 'c[k]')}; break;"
        for k, code in enumerate(OPERATIONS.values())
    ]
    source = f"#define OPERATIONS {' '.join(cases)}\n" + native.read(__file__, "interpreter.c")
    return native.Library(source, _EXACT)


def _source(steps: Sequence[Step]) -> str:
    lines: dict[bool, list[str]] = {False: [], True: []}
    sizes, varies = {}, list[bool]()
    for k, (kind, operands, details) in enumerate(steps):
        names = [f"v{operand}" for operand in operands]
        if kind in ("input", "output"):
            array, entry, sizes[details[0]] = details
            code = f"a{array}[{entry} * points + point]"
        elif kind == "number":
            code = repr(details[0]).replace("inf", "INFINITY").replace("nan", "NAN")
        elif details:
            code = f"{'settings' if kind == 'setting' else 'given->uniform'}[{details[0]}]"
        else:
            code = OPERATIONS[kind].format(*names)
        varies.append(kind in ("input", "output") or any(varies[operand] for operand in operands))
        declared = f"const {'bool' if kind in _TESTS else 'double'} v{k} = {code};"
        lines[varies[k]].append(f"{code} = {names[0]};" if kind == "output" else declared)
    pointers = [f"double* a{k} = arrays[{k}] + cell * {n} * points;" for k, n in sizes.items()]
    return _LOOP.format(
        uniform="\n  ".join(lines[False]),
        pointers="\n    ".join(pointers),
        body="\n      ".join(lines[True]),
    )
