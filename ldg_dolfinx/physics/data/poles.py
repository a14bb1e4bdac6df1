"""Where a formula divides by zero or takes the logarithm of it, and whether it stays bounded there.

Interval arithmetic cannot tell sin(x)/x from 1/x: it finds no bounds for either.
"""

from collections.abc import Hashable, Mapping

import basix
import numpy as np

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On
from ...formulas.graphs.operations import Interval
from ...mesh.spaces.pieces import Pieces

type Boxes = dict[Hashable, Interval]
"""For each input of a graph, its least and its largest value in each of some pieces."""

_MARGIN = 1e-9
"""A box is widened by this share, since round-off may put a pole on a face just outside."""
_PARTS = 16
"""Each round of the search for a pole divides each side of a box into so many parts."""
_ROUNDS = 10
"""So many rounds narrow it down to 1e-12 of the side."""
_SETTLING_ROUNDS = 4
"""In so many last rounds, the values of a bounded formula spread no further."""
_SETTLED = 1e-2
"""They may spread by this share of their size all the same.

A logarithm, the weakest of the usual singularities, grows by a half in those rounds.
"""


class Poles:
    """The poles of an evaluator's nodes, in each of the `pieces` at one time.

    is_unbounded: by node, and then by piece, whether the node or a part of it has no bounds there.
        What depends on the state does not count.
    """

    def __init__(self, evaluator: GraphEvaluator, pieces: Pieces, time: float) -> None:
        self._time = np.float64(time)
        self._count = len(pieces)
        corners = basix.geometry(pieces.shape)
        at_corners = evaluator.fields_at(pieces.points(corners, np.ones(len(corners))))
        self._boxes = enclosing_boxes(at_corners)
        self._margins = {key: _MARGIN * (high - low) for key, (low, high) in self._boxes.items()}
        self._bounds = self._bounds_with_margins(evaluator, self._boxes, np.arange(self._count))

        self.is_unbounded: dict[Node, np.ndarray] = {}
        for node in evaluator.nodes:
            is_unbounded = np.zeros(self._count, bool)
            if On.STATE not in node.depends:
                is_unbounded |= ~_is_finite(self._bounds[node])
            for operand in node.operands:
                is_unbounded |= self.is_unbounded[operand]
            self.is_unbounded[node] = is_unbounded

    def removable_sizes(self, node: Node) -> np.ndarray:
        """Return by piece the size of the `node` around a pole at which it stays bounded, or NaN.

        The search closes in on the pole, and watches whether the values around it go on spreading.
        The node must depend on nothing but the position and the time.
        """
        sizes = np.full(self._count, np.nan)
        suspects = np.flatnonzero(~_is_finite(self._bounds[node]))
        if not len(suspects):
            return sizes
        evaluator = GraphEvaluator([node])
        keys = [leaf.detail for leaf in evaluator.inputs if leaf.depends == On.SPACE]
        boxes = {
            key: (self._boxes[key][0][suspects], self._boxes[key][1][suspects]) for key in keys
        }

        lowest = np.full(len(suspects), np.inf)
        highest = np.full(len(suspects), -np.inf)
        spreads = []
        for _ in range(_ROUNDS):
            for key in keys:
                boxes, (low, high) = self._narrowed(evaluator, node, boxes, key)
                # Each value is an interval of round-off, and only what is certain of it counts.
                lowest = np.minimum(lowest, high.min(axis=1))
                highest = np.maximum(highest, low.max(axis=1))
            spreads.append(highest - lowest)

        size = np.maximum(np.abs(lowest), np.abs(highest))
        late_growth = spreads[-1] - spreads[-1 - _SETTLING_ROUNDS]
        has_settled = np.isfinite(size) & (late_growth <= _SETTLED * size)
        is_pole = ~_is_finite(self._bounds_with_margins(evaluator, boxes, suspects)[node])
        sizes[suspects] = np.where(has_settled & is_pole, size, np.nan)
        return sizes

    def _narrowed(
        self, evaluator: GraphEvaluator, node: Node, boxes: Boxes, key: Hashable
    ) -> tuple[Boxes, Interval]:
        """Divide each box along one input, and keep the part in which the bounds are widest.

        The second result has the node's values at the centres of all parts. They are intervals of
        round-off, whose ends are (box, part).
        """
        edges = np.linspace(*boxes[key], _PARTS + 1, axis=1)
        parts = {name: (low[:, None], high[:, None]) for name, (low, high) in boxes.items()}
        parts[key] = edges[:, :-1], edges[:, 1:]
        low, high = evaluator.bounds(parts | {TIME: (self._time, self._time)})[node]
        centres = {name: (start + end) / 2 for name, (start, end) in parts.items()}
        values = evaluator.rounded(centres | {TIME: self._time})[node]
        # Of several parts without bounds, that with the largest value is nearest to a true pole.
        magnitudes = np.maximum(values[0], -values[1])
        widths = np.fmax(high - low, 0)
        best = np.lexsort([magnitudes, widths])[:, -1]
        rows = np.arange(len(best))
        return {**boxes, key: (edges[rows, best], edges[rows, best + 1])}, values

    def _bounds_with_margins(
        self, evaluator: GraphEvaluator, boxes: Boxes, pieces: np.ndarray
    ) -> dict[Node, Interval]:
        """Bound all nodes on boxes within the pieces of these indices, widened by their margins."""
        wider: Boxes = {TIME: (np.asarray(self._time),) * 2}
        for key, (low, high) in boxes.items():
            margins = self._margins[key][pieces]
            wider[key] = low - margins, high + margins
        return evaluator.bounds(wider)


def enclosing_boxes(inputs: Mapping[Hashable, np.ndarray]) -> Boxes:
    """Return the range of each input in each piece, from its values (piece, point)."""
    return {key: (values.min(axis=1), values.max(axis=1)) for key, values in inputs.items()}


def _is_finite(bounds: Interval) -> np.ndarray:
    low, high = bounds
    return np.isfinite(low) & np.isfinite(high)
