"""A kernel's steps in a loop over points: compiled, or run by an interpreter that serves all."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from ..graphs.operations import C_CODE, COMPARISONS, CONNECTIVES
from . import native
from .steps import KernelStep

_MOST_INTERPRETED_POINTS = 4096
"""With more points, a thousand evaluations lose more time than the compiler takes."""
_MOST_VECTORISED_OUTPUTS = 100
"""With more outputs, vectorising takes many seconds, and the cell algebra dominates anyway."""
_NO_CONTRACTION = "-ffp-contract=off"
"""Without fused multiply-adds, terms that cancel in the UFL cancel exactly."""

_KIND_NUMBERS = {
    kind: number for number, kind in enumerate(["parameter", "setting", "input", "output", *C_CODE])
}
"""The kinds of step, as interpreter.c numbers them."""
_FIELDS_OF_A_STEP = 3
"""The ints that a `Step` of loops.h has after its kind and its slot."""
_LOOP = """
void evaluate(long cells, long points, const KernelData* data, const double* settings, double** arrays) {{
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
    """The C code that evaluates some steps, which read so many `parameters`.

    numbers: the constants that the steps hold. The interpreter reads them as further parameters.
    """

    def __init__(self, steps: Sequence[KernelStep], parameters: int) -> None:
        self._steps = steps
        self.numbers: list[float] = []
        slots = _assign_slots(steps)
        self._slot_count = max(slots, default=-1) + 1
        rows = []
        for slot, (kind, operands, details) in zip(slots, steps, strict=True):
            if kind == "number":
                kind = "parameter"
                fields: Sequence[float] = [parameters + len(self.numbers)]
                self.numbers += details
            elif kind in C_CODE:
                fields = [slots[operand] for operand in operands]
            else:
                fields = details
            padding = [0] * (_FIELDS_OF_A_STEP - len(fields))
            rows.append([_KIND_NUMBERS[kind], slot, *fields, *padding])
        self._interpreted_steps = np.array(rows, np.int32)

    def data(self, uniform: np.ndarray) -> native.Struct:
        """The `KernelData` of loops.h. `uniform` has the parameters, and then the `numbers`."""
        return native.Struct(
            uniform,
            self._slot_count,
            len(self._interpreted_steps),
            self._interpreted_steps,
        )

    def library(self, points: int) -> native.Library:
        """The library whose `evaluate` is to run the steps at so many points."""
        return _interpreter() if points <= _MOST_INTERPRETED_POINTS else self._compiled

    @cached_property
    def _compiled(self) -> native.Library:
        flags = [_NO_CONTRACTION]
        outputs = sum(kind == "output" for kind, _, _ in self._steps)
        if outputs > _MOST_VECTORISED_OUTPUTS:
            flags.append("-fno-tree-vectorize")
        return native.Library(native.read(__file__, "loops.h") + _source(self._steps), *flags)


def _assign_slots(steps: Sequence[KernelStep]) -> list[int]:
    """The interpreter's slot for each step's value. A slot is used again after its last reading."""
    last_reader = {operand: k for k, (_, operands, _) in enumerate(steps) for operand in operands}
    slots: list[int] = []
    free: list[int] = []
    slot_count = 0
    for k, (kind, operands, _) in enumerate(steps):
        free += {slots[operand] for operand in operands if last_reader[operand] == k}
        if kind == "output":
            slots.append(slots[operands[0]])
        elif free:
            slots.append(free.pop())
        else:
            slots.append(slot_count)
            slot_count += 1
    return slots


@cache
def _interpreter() -> native.Library:
    """The library of interpreter.c, with a `case` for each operation."""
    cases = [
        f"case {k}: EACH_POINT value[k] = {code.format('a[k]', 'b[k]', 'c[k]')}; break;"
        for k, code in enumerate(C_CODE.values())
    ]
    source = f"#define OPERATIONS {' '.join(cases)}\n" + native.read(__file__, "interpreter.c")
    return native.Library(source, _NO_CONTRACTION)


def _source(steps: Sequence[KernelStep]) -> str:
    """Write the C function for the steps. What is the same at all points comes before its loops."""
    before_loops: list[str] = []
    at_each_point: list[str] = []
    varies: list[bool] = []
    entry_counts = {}
    for k, (kind, operands, details) in enumerate(steps):
        uses_array = kind in ("input", "output")
        if uses_array:
            array, _, entry_count = details
            entry_counts[array] = entry_count
        varies.append(uses_array or any(varies[operand] for operand in operands))
        lines = at_each_point if varies[k] else before_loops
        lines.append(_statement(k, steps[k]))
    pointers = [
        f"double* a{array} = arrays[{array}] + cell * {entry_count} * points;"
        for array, entry_count in entry_counts.items()
    ]
    return _LOOP.format(
        uniform="\n  ".join(before_loops),
        pointers="\n    ".join(pointers),
        body="\n      ".join(at_each_point),
    )


def _statement(number: int, step: KernelStep) -> str:
    """Write one step in C. Step k has the value vk, and array k's part for the cell is ak."""
    kind, operands, details = step
    names = [f"v{operand}" for operand in operands]
    if kind in ("input", "output"):
        array, entry, _ = details
        code = f"a{array}[{entry} * points + point]"
    elif kind == "number":
        code = repr(details[0]).replace("inf", "INFINITY").replace("nan", "NAN")
    elif kind == "setting":
        code = f"settings[{details[0]}]"
    elif kind == "parameter":
        code = f"data->uniform[{details[0]}]"
    else:
        code = C_CODE[kind].format(*names)
    if kind == "output":
        return f"{code} = {names[0]};"
    c_type = "bool" if kind in COMPARISONS or kind in CONNECTIVES else "double"
    return f"const {c_type} v{number} = {code};"
