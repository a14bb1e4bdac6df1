"""Evaluating formulas of the coordinates, at points and with interval arithmetic on boxes."""

import numpy as np
from ufl.classes import SpatialCoordinate

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Node, On, walk
from ...formulas.graphs.operations import Interval
from ...formulas.graphs.search import changes

GRADIENT_STEP = 1e-5
"""The usual step of the differences for a gradient, as a share of the size of a cell."""
TINY = 1e-300
"""A length is raised to this before it divides, so that a vector of zeros stays finite."""

_CALM_WIDTH = 1e-4
"""For `changes`, the pieces of an axis count as calm once they are this share of its length."""
_ROOT_DIGITS = 12
"""A root keeps so many digits of the box's length, which gives 0.13 and not 0.13000000000002."""


class SpatialFunction:
    """A node of a graph that depends on the coordinates alone, as a function of them.

    A test has the value 1 where it holds, and 0 elsewhere.

    axes: those whose coordinates it reads, in order.
    """

    def __init__(self, node: Node) -> None:
        self.node = node
        self._evaluator = GraphEvaluator([node])
        # An input is known by a UFL terminal and its component, which here is the axis.
        self._axis_of_input = {leaf.detail: leaf.detail[1][0] for leaf in self._evaluator.inputs}
        self.axes = sorted(set(self._axis_of_input.values()))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Evaluate it at points (…, axis)."""
        inputs = {key: x[..., axis] for key, axis in self._axis_of_input.items()}
        # Adding zeros gives the shape of the points to a constant too.
        return self._evaluator.values(inputs)[self.node] + 0 * x[..., 0]

    def bounds(self, low: np.ndarray, high: np.ndarray) -> Interval:
        """Enclose its values on the boxes with these lower and upper corners (…, axis)."""
        inputs = {
            key: (low[..., axis], high[..., axis]) for key, axis in self._axis_of_input.items()
        }
        return self._evaluator.bounds(inputs)[self.node]

    def gradient(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Take central differences at points (point, axis), each with its own step."""
        shifts = steps[:, None, None] * np.eye(x.shape[1])
        return (self(x[:, None] + shifts) - self(x[:, None] - shifts)) / (2 * steps[:, None])

    def distances(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Estimate how far points (point, axis) are from its zeros, as |value| / |gradient|."""
        slopes = np.linalg.norm(self.gradient(x, steps), axis=1)
        return np.abs(self(x)) / slopes.clip(TINY)

    @property
    def is_curved(self) -> bool:
        """Whether its jumps need more than planes across the axes. A slanted plane counts too."""
        tables = (node.detail for node in self._evaluator.nodes if node.kind == "table")
        return len(self.axes) > 1 and all(table.between != "nearest" for table in tables)

    def roughness(self) -> float:
        """Return how far its values may scatter about a smooth function's without meaning much."""
        return 0.0

    def pixel(self) -> float:
        """Return the least spacing of its images' values in the mesh's units, or 0 without any."""
        tables = (node for node in self._evaluator.nodes if node.kind == "table")
        images = (table for table in tables if len(table.operands) > 1)
        spacings = [
            float(np.median(np.diff(axis))) / _change_per_length(argument)
            for image in images
            for axis, argument in zip(image.detail.axes, image.operands, strict=True)
        ]
        return min(spacings, default=0.0)


def is_geometric(node: Node) -> bool:
    """Return whether it depends on the coordinates alone, as a `SpatialFunction` must."""
    if node.depends != On.SPACE:
        return False
    terminals = (part.detail[0] for part in walk([node]) if part.kind == "input")
    return all(isinstance(terminal, SpatialCoordinate) for terminal in terminals)


def roots_of(
    function: SpatialFunction, bounds: np.ndarray, levels: np.ndarray | None = None
) -> np.ndarray:
    """Find where a function of one coordinate passes 0, or else one of the sorted `levels`.

    `bounds` has the corners of the box that is searched, as (2, axis).
    """
    (axis,) = function.axes
    thresholds = np.zeros(1) if levels is None else levels
    start = bounds[0, axis]
    length = np.ptp(bounds[:, axis])

    # `changes` locates times to a relative precision. So the axis is mapped to the times from 1 to
    # 2, where that precision is about the same everywhere.
    def coordinates(times: np.ndarray) -> np.ndarray:
        return start + (times - 1) * length

    def points(times: np.ndarray) -> np.ndarray:
        return np.repeat(coordinates(times)[:, None], bounds.shape[1], axis=1)

    def levels_passed(times: np.ndarray) -> np.ndarray:
        return np.searchsorted(thresholds, function(points(times)))[None]

    def in_doubt(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lowest, highest = function.bounds(points(first), points(last))
        may_pass = np.searchsorted(thresholds, lowest) != np.searchsorted(thresholds, highest)
        return may_pass, last - first < _CALM_WIDTH

    roots = coordinates(changes(levels_passed, in_doubt, 1.0, 2.0).times)
    return np.round(roots, _ROOT_DIGITS - int(np.floor(np.log10(length))))


def _change_per_length(argument: Node) -> float:
    """Return how much an image's argument, such as x/1e-6, changes per unit of length.

    It is 1 if the argument's values at the origin and on the axes do not tell.
    """
    origin_and_unit_vectors = np.vstack([np.zeros(3), np.eye(3)])
    values = SpatialFunction(argument)(origin_and_unit_vectors)
    change = float(np.linalg.norm(values[1:] - values[0]))
    return change if 0 < change < np.inf else 1.0
