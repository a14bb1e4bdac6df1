"""UFL expressions as a list of steps on single numbers, in which nothing is computed twice.

The steps are the nodes of a graph. Its `Node`, its table of operations and the merging of equal
parts are those of formulas/graphs/. Two things cannot be shared with the graphs that are analysed:

- The translation. `Graphs` puts in the present values of the parameters, folds constants, keeps a
  table whole and tolerates what it does not know. A kernel must serve any values, needs the
  arithmetic within a table, and must refuse what C cannot compute.
- The order. `walk` recurses into the operands from the first to the last. The steps take them from
  the last to the first, and use no recursion, whose depth Python limits.
"""

import math
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import numpy as np
from ufl import classes

from ...base.errors import InputError
from ..graphs.graph import GraphBuilder, Node, On
from ..graphs.operations import C_CODE
from ..rewriting import identity
from ..symbolic import VARIABLES, Expr, is_parameter
from ..symbols import FIRST_VARIABLE_SETTING, SETTINGS, TIME_SETTING, Clock

_MULTIPLIED_OUT = (2.0, 3.0, 4.0)
"""A power with one of these exponents becomes a product, which is far faster."""

type KernelStep = tuple[str, Sequence[int], Sequence[float]]
"""A step's kind, the earlier steps that are its operands, and its details.

It is a plain tuple, since the cache keeps it as JSON. The operations of `C_CODE` have no details.
The other kinds have these:

number: its value.
parameter, setting: its index.
input, output: the array, the entry in it, and the array's number of entries.
"""


def steps_of(
    outputs: Sequence[Expr], uniform: Sequence[Expr], varying: Sequence[Expr]
) -> list[KernelStep]:
    """List the steps that compute the outputs. They depend on the expressions' structure alone.

    The parameters are the entries of the `uniform` inputs in turn. The arrays are the `varying`
    inputs, and then the outputs.
    """
    graphs = _KernelGraphs(uniform, varying)
    digests = graphs.digests
    steps: list[KernelStep] = []
    step_numbers: dict[bytes, int] = {}

    def compute(root: Node) -> int:
        """Add the steps that a node still lacks, and return the number of its own."""
        stack = [root]
        while stack:
            node = stack[-1]
            missing = [operand for operand in node.operands if digests[operand] not in step_numbers]
            if missing:
                stack += missing
                continue
            stack.pop()
            if digests[node] not in step_numbers:
                step_numbers[digests[node]] = len(steps)
                operands = [step_numbers[digests[operand]] for operand in node.operands]
                steps.append((node.kind, operands, _details(node)))
        return step_numbers[digests[root]]

    for array, output in enumerate(outputs, len(varying)):
        roots = graphs(output)
        for entry, root in enumerate(roots):
            value = compute(root)
            steps.append(("output", [value], (array, entry, len(roots))))
    return steps


class _KernelGraphs(GraphBuilder):
    """Translates expressions for a kernel. Whatever a call supplies depends `On.STATE`.

    digests: a hash of each node's structure. The operands of sums and products are sorted by it,
        since UFL's own order depends on the parameters' values.
    """

    def __init__(self, uniform: Sequence[Expr], varying: Sequence[Expr]) -> None:
        super().__init__()
        self.digests: dict[Node, bytes] = {}
        self._arrays = {_array_key(item): array for array, item in enumerate(varying)}
        self._first_parameters = {}
        count = 0
        for item in uniform:
            self._first_parameters[identity(item)] = count
            count += math.prod(item.ufl_shape)

    def node(self, kind: str, *operands: Node, detail: Any = None, on: On = On.NOTHING) -> Node:
        node = super().node(kind, *operands, detail=detail, on=on)
        if node not in self.digests:
            text = f"{kind}{_details(node)}".encode()
            text += b"".join(self.digests[operand] for operand in operands)
            self.digests[node] = blake2b(text, digest_size=16).digest()
        return node

    def operation(self, kind: str, *operands: Node) -> Node:
        if kind not in C_CODE:
            raise InputError(f"Data and models cannot contain UFL's '{kind}'.")
        if kind == "power":
            base, exponent = operands
            if exponent.kind == "number" and exponent.detail in _MULTIPLIED_OUT:
                power = base
                for _ in range(int(exponent.detail) - 1):
                    power = self.operation("product", power, base)
                return power
        if kind in ("sum", "product"):
            return self.node(kind, *sorted(operands, key=self.digests.__getitem__))
        return self.node(kind, *operands)

    def variable(self, expression: Expr) -> Node | None:
        return self.leaf(expression, ()) if is_parameter(expression) else None

    def leaf(self, expression: Expr, entry: tuple[int, ...]) -> Node:
        offset = int(np.ravel_multi_index(entry, expression.ufl_shape)) if entry else 0
        if expression is SETTINGS:
            return self.node("setting", detail=offset, on=On.STATE)
        if isinstance(expression, Clock):
            return self.node("setting", detail=TIME_SETTING, on=On.STATE)
        if expression is VARIABLES:
            return self.node("setting", detail=FIRST_VARIABLE_SETTING + offset, on=On.STATE)
        array = self._arrays.get(_array_key(expression))
        if array is not None:
            entry_count = math.prod(expression.ufl_shape)
            return self.node("input", detail=(array, offset, entry_count), on=On.STATE)
        first = self._first_parameters.get(identity(expression))
        if first is not None:
            return self.node("parameter", detail=first + offset, on=On.STATE)
        raise InputError(
            f"Data and models cannot contain '{expression}'. Interpolate it into a Function first."
        )


def _array_key(terminal: Expr) -> object:
    """What identifies a varying input. The position is one, whichever mesh it was written for."""
    return type(terminal) if isinstance(terminal, classes.GeometricQuantity) else identity(terminal)


def _details(node: Node) -> tuple[float, ...]:
    """A node's `detail` as the tuple that its step has."""
    if node.detail is None:
        return ()
    return node.detail if isinstance(node.detail, tuple) else (node.detail,)
