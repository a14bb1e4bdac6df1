"""Short names for what formulas have been up to some time, with their tables and functions.

A formula is evaluated modulo a large prime, with a hash for each input and for each operation that
is not arithmetic. So `2*u` and `u + u` agree, no term is too small or too brief to count, and what
a test has switched off so far counts for nothing.

Checkpoints hold these digests, so any change in how they are computed changes a stored format.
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
_HASH_BYTES = 15
"""A hash of this length is less than the prime."""
_MIRRORED = {"gt": "lt", "ge": "le"}
"""The tests that are written as others with their sides exchanged, so that a > b is b < a."""
_TYPED_DIGITS = 13
"""A number counts with so many digits, which gives the decimal that was typed."""
_SUM_DECIMALS = 7
"""A Function's weighted sums count with so many decimals, which is above their round-off."""
_SAMPLING_DEGREE = 3
"""Those sums are taken at the points of a quadrature of this degree."""


class Digest:
    """The digests of some formulas. Functions of the position count as they are when it is made.

    All ranks make it together.
    """

    def __init__(self, roots: Sequence[Node], basis: Basis) -> None:
        self._roots = roots
        self._evaluator = GraphEvaluator(roots)
        self._inputs = {node: _of_input(node, basis) for node in self._evaluator.inputs}
        self._varies = any(On.TIME in root.depends for root in roots)
        self._kept_digest = cache(self._digest)

    def until(self, time: float) -> str:
        """Return the digest of what the formulas have been from t = 0 until just before `time`."""
        return self._kept_digest(just_before(time) if self._varies else 0.0)

    def _digest(self, time: float) -> str:
        bounds = self._evaluator.bounds({TIME: (np.float64(0), np.float64(time))})
        residues = dict(self._inputs)
        for node in self._evaluator.nodes:
            if node.kind != "input":
                operands = [residues[operand] for operand in node.operands]
                residues[node] = _of_operation(node, operands, bounds) % _PRIME
        return f"{_hash(*(residues[root] for root in self._roots)):x}"


def _of_operation(node: Node, operands: list[int], bounds: dict[Node, Interval]) -> int:
    """Evaluate a node modulo the prime, from the residues of its operands. A truth is 0 or 1.

    `bounds` encloses each node's values over all places and states, and over the time so far.
    """
    ranges = [bounds[operand] for operand in node.operands]
    match node.kind, operands:
        case "number", _:
            return _of_number(node.detail)
        case "variable", _:
            return _hash(f"variable {node.detail}")
        case "table", _:
            return _hash(node.detail.between, *operands, *node.detail.needed_for(*ranges))
        case "sum", [a, b]:
            return a + b
        case "product" | "and_condition", [a, b]:
            return a * b
        case "or_condition", [a, b]:
            return a + b - a * b
        case "not_condition", [a]:
            return 1 - a
        case "conditional", [test, if_true, if_false]:
            return test * if_true + (1 - test) * if_false
        # The next two rest on Fermat's little theorem.
        case "division", [a, b]:
            return a * pow(b, _PRIME - 2, _PRIME)
        case "power", [a, _] if _is_whole_number(node.operands[1]):
            return pow(a, int(node.operands[1].detail) % (_PRIME - 1), _PRIME)
        case kind, [a, b] if node.is_test:
            low, high = bounds[node]
            if low == high:  # It has always had the same result.
                return int(low)
            if kind in _MIRRORED:
                return _hash(_MIRRORED[kind], (b - a) % _PRIME)
            return _hash(kind, (a - b) % _PRIME)
        case "min_value" | "max_value", [a, b]:
            (lowest_a, highest_a), (lowest_b, highest_b) = ranges
            if highest_a <= lowest_b:
                return a if node.kind == "min_value" else b
            if highest_b <= lowest_a:
                return b if node.kind == "min_value" else a
            return _hash(node.kind, *sorted(operands))
    return _hash(node.kind, *operands)


def _is_whole_number(node: Node) -> bool:
    return node.kind == "number" and node.detail % 1 == 0


def _of_number(value: float) -> int:
    """Return the residue of the decimal that was typed, so that 3 × 0.1 is 0.3."""
    if not math.isfinite(value):
        return _hash(str(value))
    exact = Fraction(f"{value:.{_TYPED_DIGITS}g}")
    return exact.numerator * pow(exact.denominator, -1, _PRIME)


def _of_input(node: Node, basis: Basis) -> int:
    """Hash an input by its name, or a Function by weighted sums of its values."""
    if node.depends != On.SPACE:
        return _hash(node.detail)
    terminal, entry = node.detail
    if not isinstance(terminal, Coefficient):
        return _hash(type(terminal).__name__, *entry)
    # The weights are irregular, and go by the cells' original numbers, which no partition changes.
    original = basis.mesh.topology.original_cell_index
    sums = np.zeros(2)  # They are of the positive and of the negative values.
    for points in basis.batches(reference.quadrature(basis.cell, _SAMPLING_DEGREE)[0]):
        values = points.values_of(terminal)[:, *entry]
        weights = 1.5 + np.cos(original[points.cells, None] + 2.0 * np.arange(values.shape[1]))
        sums += [np.sum(weights * np.maximum(sign * values, 0)) for sign in (1, -1)]
    return _hash(*(f"{part:.{_SUM_DECIMALS}e}" for part in total(basis.comm, sums)))


def _hash(*parts: int | str | np.ndarray) -> int:
    digest = blake2b(digest_size=_HASH_BYTES)
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else f"{part};".encode())
    return int.from_bytes(digest.digest())
