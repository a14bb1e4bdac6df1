"""Short names for what formulas have been up to some time, with their tables and functions.

A formula is evaluated modulo a large prime, with a hash for each input and for each operation that
is not arithmetic. So `2*u` and `u + u` agree, no term is too small or too brief to count, and what
a test has switched off so far counts for nothing.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from hashlib import blake2b

import numpy as np
from ufl.classes import Coefficient

from ...base.parallel import total
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On
from ...formulas.graphs.operations import Interval
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from .timeline import just_before

_PRIME = 2**127 - 1
_MIRRORED = {"gt": "lt", "ge": "le"}


class Digest:
    """Of these `roots`. Functions of the position count as they are now."""

    def __init__(self, roots: Sequence[Node], basis: Basis) -> None:
        self._roots, self._program = roots, GraphEvaluator(roots)
        self._inputs = {node: _of_input(node, basis) for node in self._program.inputs}
        self._varies = any(On.TIME in root.depends for root in roots)
        self._until = cache(self._evaluate)

    def until(self, time: float) -> str:
        return self._until(just_before(time) * self._varies)

    def _evaluate(self, time: float) -> str:
        bounds = self._program.bounds({TIME: (np.float64(0), np.float64(time))})
        found = dict(self._inputs)
        for node in (node for node in self._program.nodes if node.kind != "input"):
            found[node] = _value(node, [found[o] for o in node.operands], bounds) % _PRIME
        return f"{_hash(*(found[root] for root in self._roots)):x}"


def _value(node: Node, operands: list[int], bounds: dict[Node, Interval]) -> int:
    ranges = [bounds[operand] for operand in node.operands]
    a, b = [*operands, 0, 0][:2]
    match node.kind:
        case "number":
            return _of_number(node.detail)
        case "sum":
            return a + b
        case "product" | "and_condition":
            return a * b
        case "division":
            return a * pow(b, _PRIME - 2, _PRIME)
        case "power" if node.operands[1].kind == "number" and not ranges[1][0] % 1:
            return pow(a, int(ranges[1][0]) % (_PRIME - 1), _PRIME)
        case "or_condition":
            return a + b - a * b
        case "not_condition":
            return 1 - a
        case "conditional":
            return a * b + (1 - a) * operands[2]
        case kind if node.is_test:
            low, high = bounds[node]
            difference = (b - a if kind in _MIRRORED else a - b) % _PRIME
            return int(low) if low == high else _hash(_MIRRORED.get(kind, kind), difference)
        case "min_value" | "max_value":
            for lower, upper in ((0, 1), (1, 0)):
                if ranges[lower][1] <= ranges[upper][0]:
                    return operands[lower if node.kind == "min_value" else upper]
            return _hash(node.kind, *sorted(operands))
        case "variable":
            return _hash(f"variable {node.detail}")
        case "table":
            return _hash(node.detail.between, *operands, *node.detail.needed_for(*ranges))
    return _hash(node.kind, *operands)


def _of_number(value: float) -> int:
    """As the decimal that was typed, so that 3 × 0.1 is 0.3."""
    if not math.isfinite(value):
        return _hash(str(value))
    exact = Fraction(f"{value:.13g}")
    return exact.numerator * pow(exact.denominator, -1, _PRIME)


def _of_input(node: Node, basis: Basis) -> int:
    if node.depends != On.SPACE:
        return _hash(node.detail)
    terminal, entry = node.detail
    if not isinstance(terminal, Coefficient):
        return _hash(type(terminal).__name__, *entry)
    original, sums = basis.mesh.topology.original_cell_index, np.zeros(2)
    for points in basis.batches(reference.quadrature(basis.cell, 3)[0]):
        values = points.values_of(terminal)[:, *entry]
        weights = 1.5 + np.cos(original[points.cells, None] + 2.0 * np.arange(values.shape[1]))
        sums += [np.sum(weights * np.maximum(sign * values, 0)) for sign in (1, -1)]
    return _hash(*(f"{part:.7e}" for part in total(basis.comm, sums)))  # above the sum's round-off


def _hash(*parts: int | str | np.ndarray) -> int:
    digest = blake2b(digest_size=15)
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else f"{part};".encode())
    return int.from_bytes(digest.digest())
