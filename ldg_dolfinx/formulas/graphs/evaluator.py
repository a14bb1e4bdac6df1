"""Evaluating graphs with NumPy: at points, or with interval arithmetic on boxes."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from ufl.classes import FacetNormal, SpatialCoordinate

from ..places import Places
from .graph import Node, On, walk
from .operations import CONNECTIVES, OPERATIONS, Interval, square

ANYTHING = np.float64(-np.inf), np.float64(np.inf)
"""The interval of all numbers."""
_EPSILON = float(np.finfo(float).eps)


class GraphEvaluator:
    """Evaluates the `roots` and all nodes that they consist of.

    Its methods take the inputs by their keys, which are the `detail` of the input nodes. The arrays
    may have any shapes that broadcast together.

    nodes: all the nodes, each after its operands.
    inputs: the input nodes among them.
    """

    def __init__(self, roots: Iterable[Node]) -> None:
        self.nodes = walk(roots)
        self.inputs = [node for node in self.nodes if node.kind == "input"]

    def fields_at(self, points: Places) -> dict[Hashable, Any]:
        """The values of the inputs that depend on the position, each as (cell, point)."""
        fields: dict[Hashable, Any] = {}
        for node in self.inputs:
            if node.depends != On.SPACE:
                continue
            terminal, entry = node.detail
            if isinstance(terminal, SpatialCoordinate):
                values = points.x
            elif isinstance(terminal, FacetNormal):
                values = points.normal
            else:
                values = points.values_of(terminal)
            fields[terminal, entry] = values[:, *entry]
        return fields

    def values(
        self, inputs: Mapping[Hashable, Any], known: Mapping[Node, Any] | None = None
    ) -> dict[Node, np.ndarray]:
        """The value of each node. Those of the `known` nodes are taken as they are given.

        An input that is left out is NaN, and so is a variable or an unknown node.
        """
        values: dict[Node, Any] = dict(known or {})
        with np.errstate(all="ignore"):
            for node in self.nodes:
                if node in values:
                    continue
                operands = [values[operand] for operand in node.operands]
                if node.kind in OPERATIONS:
                    values[node] = OPERATIONS[node.kind].value(*operands)
                elif node.kind == "table":
                    values[node] = node.detail.at(*operands)
                elif node.kind == "input":
                    values[node] = np.asarray(inputs.get(node.detail, np.nan))
                elif node.kind == "number":
                    values[node] = np.float64(node.detail)
                else:
                    values[node] = np.float64(np.nan)
        return values

    def rounded(self, inputs: Mapping[Hashable, Any]) -> dict[Node, Interval]:
        """The interval within which round-off leaves each node's value, for inputs at points.

        Each comparison keeps the result that it has in floating point.
        """
        values = self.values(inputs)
        points = {key: (x, x) for key, x in inputs.items()}
        tests = {node: (values[node], values[node]) for node in self.nodes if node.is_test}
        return self.bounds(points, known=tests, round_off=_EPSILON)

    def bounds(
        self,
        inputs: Mapping[Hashable, Any],
        known: Mapping[Node, Any] | None = None,
        round_off: float = 0.0,
    ) -> dict[Node, Interval]:
        """An interval that encloses each node's values, for `inputs` that are intervals.

        An input that is left out can be anything. The intervals of the `known` nodes are taken as
        they are given. Each operation on numbers widens its result by the share `round_off`.
        """
        bounds: dict[Node, Any] = dict(known or {})
        with np.errstate(all="ignore"):
            for node in self.nodes:
                if node in bounds:
                    continue
                operands = [bounds[operand] for operand in node.operands]
                if node.kind == "product" and node.operands[0] is node.operands[1]:
                    bounds[node] = square(operands[0])
                elif node.kind in OPERATIONS:
                    low, high = OPERATIONS[node.kind].bounds(*operands)
                    if round_off and node.kind not in CONNECTIVES:
                        low = low - round_off * abs(low)
                        high = high + round_off * abs(high)
                    # An end that is NaN becomes infinite.
                    bounds[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
                elif node.kind == "table":
                    bounds[node] = node.detail.bounds(*operands)
                elif node.kind == "number":
                    # Both ends are one object, by which the bounds of a product know a number.
                    number = np.float64(node.detail)
                    bounds[node] = number, number
                elif node.kind == "input":
                    bounds[node] = inputs.get(node.detail, ANYTHING)
                else:
                    bounds[node] = ANYTHING
        return bounds
