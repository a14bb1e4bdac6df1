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

type Boxes = Mapping[Hashable, Interval]

_MARGIN = 1e-9
"""Of a box's width. Round-off may put a pole that lies on a face just outside."""
_PARTS, _ROUNDS = 16, 10
"""The search for a pole divides each side into so many parts so often: down to 1e-12 of it."""
_SETTLING = 4
"""In so many last rounds, the values of a bounded formula spread no further."""
_SETTLED = 1e-2
"""Of their size. A logarithm, the weakest of the usual singularities, grows by a half."""


class Poles:
    """Those of a `program`'s nodes, in each of the `pieces`.

    within: by node, whether it or a part of it has no bounds in each piece.
    """

    def __init__(self, program: GraphEvaluator, pieces: Pieces, time: float) -> None:
        corners = basix.geometry(pieces.shape)
        fields = program.fields_at(pieces.points(corners, np.ones(len(corners))))
        self._boxes = {key: (v.min(axis=1), v.max(axis=1)) for key, v in fields.items()}
        self._margins = {key: _MARGIN * (high - low) for key, (low, high) in self._boxes.items()}
        self._time, self._count = np.float64(time), len(pieces)
        self._bounds = self._with_margins(program, self._boxes, np.arange(len(pieces)))
        self.within: dict[Node, np.ndarray] = {}
        for node in program.nodes:
            own = ~_is_finite(self._bounds[node]) & (On.STATE not in node.depends)
            inner = [self.within[operand] for operand in node.operands]
            self.within[node] = np.any([np.broadcast_to(own, self._count), *inner], axis=0)

    def removable(self, node: Node) -> np.ndarray:
        """By piece, the size of the `node` around a pole at which it stays bounded. Else NaN.

        The node must depend on nothing but the position and the time.
        """
        sizes, program = np.full(self._count, np.nan), GraphEvaluator([node])
        chosen = np.flatnonzero(~_is_finite(self._bounds[node]))
        keys = [leaf.detail for leaf in program.inputs if leaf.depends == On.SPACE]
        if not len(chosen):
            return sizes
        boxes = {key: (self._boxes[key][0][chosen], self._boxes[key][1][chosen]) for key in keys}
        lowest, highest, spreads = np.full(len(chosen), np.inf), np.full(len(chosen), -np.inf), []
        for _ in range(_ROUNDS):
            for key in keys:
                boxes, (low, high) = self._closer(program, node, boxes, key)
                # Only what round-off cannot explain counts.
                lowest = np.minimum(lowest, high.min(axis=1))
                highest = np.maximum(highest, low.max(axis=1))
            spreads.append(highest - lowest)
        size = np.maximum(np.abs(lowest), np.abs(highest))
        settled = np.isfinite(size) & (spreads[-1] - spreads[-1 - _SETTLING] <= _SETTLED * size)
        is_pole = ~_is_finite(self._with_margins(program, boxes, chosen)[node])
        sizes[chosen] = np.where(settled & is_pole, size, np.nan)
        return sizes

    def _closer(
        self, program: GraphEvaluator, node: Node, boxes: Boxes, key: Hashable
    ) -> tuple[dict[Hashable, Interval], Interval]:
        """Divide each box along one axis, and keep the part in which the bounds are widest.

        It also gives the values at the centres of all parts, as intervals of round-off.
        """
        edges = np.linspace(*boxes[key], _PARTS + 1, axis=1)
        parts = {name: (low[:, None], high[:, None]) for name, (low, high) in boxes.items()}
        parts[key] = edges[:, :-1], edges[:, 1:]
        low, high = program.bounds(parts | {TIME: (self._time, self._time)})[node]
        centres = {name: (start + end) / 2 for name, (start, end) in parts.items()}
        values = program.rounded(centres | {TIME: self._time})[node]
        # Of several parts without bounds, that with the largest value is nearest to a true pole.
        best = np.lexsort([np.maximum(values[0], -values[1]), np.fmax(high - low, 0)])[:, -1]
        rows = np.arange(len(best))
        return {**boxes, key: (edges[rows, best], edges[rows, best + 1])}, values

    def _with_margins(
        self, program: GraphEvaluator, boxes: Boxes, chosen: np.ndarray
    ) -> dict[Node, Interval]:
        wider: dict[Hashable, Interval] = {TIME: (np.asarray(self._time),) * 2}
        for key, (low, high) in boxes.items():
            wider[key] = low - self._margins[key][chosen], high + self._margins[key][chosen]
        return program.bounds(wider)


def _is_finite(bounds: Interval) -> np.ndarray:
    return np.isfinite(bounds[0]) & np.isfinite(bounds[1])
