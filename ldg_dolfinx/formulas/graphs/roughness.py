"""Which parts of a formula are functions of one density that no quadrature follows."""

import numpy as np

from .evaluator import GraphEvaluator
from .graph import Node, On, walk
from .operations import Interval

_SAMPLES = np.logspace(-30, 30, 60 * 200, endpoint=False)
"""Densities in any usual units, 1.2 % apart."""
_STEP = 0.1
"""Between two of those, of the largest value in their decade: steeper than the ninth power."""


def rough_nodes(roots: list[Node], box: dict) -> dict[Node, int]:
    """The tests, tables, poles and steep functions that hold one density and nothing else, with its
    index. The `box` has the densities' ranges."""
    alone: dict[Node, int | None] = {}
    for node in (node for node in walk(roots) if node.depends == On.STATE):
        held = {alone[operand] for operand in node.operands if operand.depends}
        alone[node] = (
            node.detail if node.kind == "input" else held.pop() if len(held) == 1 else None
        )
    own = {node: j for node, j in alone.items() if j is not None and not node.is_polynomial}
    quotients = [
        n for n in walk(roots) if n.kind == "division" and alone.get(n.operands[1]) is not None
    ]
    bounds = GraphEvaluator([*own, *(node.operands[1] for node in quotients)]).bounds(box)
    poles = [node.operands[1] for node in quotients if has_pole(node, bounds)]
    return {node: j for node, j in alone.items() if j is not None and node in poles} | {
        node: j
        for node, j in own.items()
        if node.is_test
        or node.kind in ("table", "tan", "asin", "acos")
        or has_pole(node, bounds)
        or _is_steep(node, j, box.get(j, (-np.inf, np.inf)))
    }


def has_pole(node: Node, bounds: dict[Node, Interval], *, within: bool = False) -> bool:
    """Or ends, as a root does. `within` leaves out one at the end of its argument's range."""
    exponent = {"sqrt": 0.5, "ln": -0.5, "division": -1}.get(node.kind)
    if node.kind == "power" and node.operands[1].kind == "number":
        exponent = node.operands[1].detail
    if exponent is None:
        return False
    low, high = bounds[node.operands[node.kind == "division"]]
    meets = low < 0 < high if within else low <= 0 <= high
    return bool((exponent < 0 and meets) or (exponent % 1 and low < 0))


def densities_of(node: Node) -> set[int]:
    return {n.detail for n in walk([node]) if n.kind == "input" and n.depends == On.STATE}


def _is_steep(node: Node, density: int, ends: Interval) -> bool:
    if node.kind in ("sqrt", "power"):  # a root is steep too, but only where it vanishes
        return node.kind == "power" and abs(node.operands[1].detail or 0) * _STEP > 1
    samples = np.clip([_SAMPLES, -_SAMPLES], *ends)
    values = GraphEvaluator([node]).values({density: samples})[node]
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff(values, append=values[:, -1:])).reshape(-1, 200).max(axis=1)
        return bool((changes > _STEP * np.abs(values).reshape(-1, 200).max(axis=1)).any())
