"""Evaluating graphs with NumPy: at points, or with interval arithmetic on boxes."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from ufl.classes import FacetNormal, SpatialCoordinate

from ..compiling.kernel import Places
from .graph import Node, On, walk
from .operations import OPERATIONS, Interval, square

ANYTHING = np.float64(-np.inf), np.float64(np.inf)
_EPSILON = float(np.finfo(float).eps)


class GraphEvaluator:
    """Its methods give a result for the `roots` and for all that they consist of."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self.nodes = walk(roots)
        self.inputs = [node for node in self.nodes if node.kind == "input"]

    def fields_at(self, points: Places) -> dict[Hashable, Any]:
        """The inputs that depend on the position, as (cells, points)."""
        found: dict[Hashable, Any] = {}
        for terminal, entry in (n.detail for n in self.inputs if n.depends == On.SPACE):
            if isinstance(terminal, SpatialCoordinate | FacetNormal):
                values = points.x if isinstance(terminal, SpatialCoordinate) else points.normal
            else:
                values = points.values_of(terminal)
            found[terminal, entry] = values[:, *entry]
        return found

    def values(
        self, inputs: Mapping[Hashable, Any], known: Mapping[Node, Any] | None = None
    ) -> dict[Node, np.ndarray]:
        """`known` replaces nodes."""
        found: dict[Node, Any] = dict(known or {})
        with np.errstate(all="ignore"):
            for node in self.nodes:
                if node in found:
                    continue
                operands = [found[operand] for operand in node.operands]
                if node.kind in OPERATIONS:
                    found[node] = OPERATIONS[node.kind].value(*operands)
                elif node.kind == "table":
                    found[node] = node.detail.at(*operands)
                elif node.kind == "input":
                    found[node] = np.asarray(inputs.get(node.detail, np.nan))
                else:
                    found[node] = _number(node)
        return found

    def rounded(self, inputs: Mapping[Hashable, Any]) -> dict[Node, Interval]:
        """At points, the intervals within which round-off leaves the values."""
        values = self.values(inputs)
        tests = {node: (values[node], values[node]) for node in self.nodes if node.is_test}
        return self.bounds({key: (x, x) for key, x in inputs.items()}, tests, _EPSILON)

    def bounds(
        self,
        inputs: Mapping[Hashable, Any],
        known: Mapping[Node, Any] | None = None,
        round_off: float = 0.0,
    ) -> dict[Node, Interval]:
        """`inputs` are intervals, and those left out can be anything. `known` replaces nodes.

        Each operation on numbers widens its result by the share `round_off`.
        """
        found: dict[Node, Any] = dict(known or {})
        with np.errstate(all="ignore"):
            for node in self.nodes:
                if node in found:
                    continue
                operands = [found[operand] for operand in node.operands]
                if node.kind == "product" and node.operands[0] is node.operands[1]:
                    found[node] = square(operands[0])
                elif node.kind in OPERATIONS:
                    low, high = OPERATIONS[node.kind].bounds(*operands)
                    if round_off and not node.kind.endswith("_condition"):
                        low, high = low - round_off * abs(low), high + round_off * abs(high)
                    found[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # for NaN
                elif node.kind == "table":
                    found[node] = node.detail.bounds(*operands)
                elif node.kind == "number":
                    found[node] = (_number(node),) * 2
                elif node.kind == "input":
                    found[node] = inputs.get(node.detail, ANYTHING)
                else:
                    found[node] = ANYTHING
        return found


def _number(node: Node) -> np.float64:
    return np.float64(node.detail if node.kind == "number" else np.nan)
