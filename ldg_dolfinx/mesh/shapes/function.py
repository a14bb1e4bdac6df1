"""Formulas of the coordinates, at points and on boxes."""

import numpy as np
from ufl.classes import SpatialCoordinate

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Node, On, walk
from ...formulas.graphs.operations import Interval
from ...formulas.graphs.search import changes


class Function:
    """A node that depends on the coordinates alone."""

    def __init__(self, node: Node) -> None:
        self.node, self._program = node, GraphEvaluator([node])
        self.axes = sorted({leaf.detail[1][0] for leaf in self._program.inputs})

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """At places (…, axis)."""
        inputs = {leaf.detail: x[..., leaf.detail[1][0]] for leaf in self._program.inputs}
        return self._program.values(inputs)[self.node] + 0 * x[..., 0]

    def bounds(self, low: np.ndarray, high: np.ndarray) -> Interval:
        axes = {leaf.detail: leaf.detail[1][0] for leaf in self._program.inputs}
        inputs = {key: (low[..., axis], high[..., axis]) for key, axis in axes.items()}
        return self._program.bounds(inputs)[self.node]

    def gradient(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """At places (point, axis), by differences over a `step` for each."""
        shifts = step[:, None, None] * np.eye(x.shape[1])
        return (self(x[:, None] + shifts) - self(x[:, None] - shifts)) / (2 * step[:, None])

    @property
    def is_curved(self) -> bool:
        """Whether its jumps need more than planes across the axes."""
        tables = (node.detail for node in self._program.nodes if node.kind == "table")
        return len(self.axes) > 1 and all(table.between != "nearest" for table in tables)

    def roughness(self) -> float:
        """How far its values may scatter about those of a smooth surface, without meaning much."""
        return 0.0

    def pixel(self) -> float:
        """The spacing of its images' values in the mesh's units, or 0."""
        images = [n for n in self._program.nodes if n.kind == "table" and len(n.operands) > 1]
        spacings = [
            float(np.median(np.diff(axis))) / _stretch(argument)
            for image in images
            for axis, argument in zip(image.detail.axes, image.operands, strict=True)
        ]
        return min(spacings, default=0.0)


def _stretch(argument: Node) -> float:
    """How much an image's argument, such as x/1e-6, changes per unit of length."""
    at_origin, *along_axes = Function(argument)(np.eye(4, 3, -1))
    stretch = float(np.linalg.norm(np.subtract(along_axes, at_origin)))
    return stretch if 0 < stretch < np.inf else 1.0


def is_geometric(node: Node) -> bool:
    inputs = (part.detail[0] for part in walk([node]) if part.kind == "input")
    return node.depends == On.SPACE and all(isinstance(t, SpatialCoordinate) for t in inputs)


def roots_of(
    function: Function, bounds: np.ndarray, levels: np.ndarray | None = None
) -> np.ndarray:
    """Where a function of one coordinate passes 0, or one of the `levels`."""
    (axis,), marks = function.axes, np.zeros(1) if levels is None else levels
    low, length = bounds[0, axis], np.ptp(bounds[:, axis])

    def places(shares: np.ndarray) -> np.ndarray:
        return np.repeat(low + (shares[:, None] - 1) * length, bounds.shape[1], axis=1)

    def states(shares: np.ndarray) -> np.ndarray:
        return np.searchsorted(marks, function(places(shares)))[None]

    def in_doubt(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        least, most = function.bounds(places(a), places(b))
        return np.searchsorted(marks, least) != np.searchsorted(marks, most), b - a < 1e-4

    found = low + (changes(states, in_doubt, 1.0, 2.0).times - 1) * length
    digits = 12 - int(np.floor(np.log10(length)))  # 0.13 rather than 0.13000000000002
    return np.round(found, digits)
