"""Finding where formulas jump: on planes across an axis, and on other surfaces as level sets."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...formulas.graphs.graph import Graphs, Node, On, walk
from .function import SpatialFunction, is_geometric, roots_of
from .levels import Levels, difference, negative

_MOST_BRANCHES = 64
"""A part of a formula that is pieced together from more smooth functions stays in one piece."""
_SAME_PLANE = 1e-9
"""Planes are one if they are within this share of the box's length of each other."""


@dataclass(frozen=True)
class Jumps:
    """The places where some formulas jump. It is false if there are none.

    planes: for each axis, the sorted coordinates of the planes across it, all inside the box.
    surfaces: the functions whose changes of sign make up all the other jumps.
    """

    planes: list[np.ndarray]
    surfaces: list[SpatialFunction]

    def __bool__(self) -> bool:
        return bool(self.surfaces) or self.has_planes

    @property
    def has_planes(self) -> bool:
        return any(len(planes) for planes in self.planes)


def jumps_of(
    roots: Iterable[Node], graphs: Graphs, bounds: np.ndarray, *, as_written: bool = False
) -> Jumps:
    """Find the jumps of the formulas `roots`, in the box whose corners are the `bounds` (2, axis).

    Each smooth branch of a test is a surface of its own, so that a corner is where two meet.

    The branches are rewritten for the cutter, unless they are wanted `as_written`. Stored runs are
    recognised by those, so they are part of the format of passes.h5.
    """
    nodes = [node for node in walk(roots) if node.depends == On.SPACE]
    levels = _levels_of(nodes, graphs, bounds, as_written=as_written)
    functions = [SpatialFunction(level) for level in dict.fromkeys(levels) if level.depends]

    planes: list[list[float]] = [[] for _ in range(bounds.shape[1])]
    for function in functions:
        if len(function.axes) == 1:
            planes[function.axes[0]].extend(roots_of(function, bounds))
    # A table of nearest values jumps where one of its arguments passes a step.
    for node in nodes:
        if node.kind == "table" and node.detail.between == "nearest" and is_geometric(node):
            for table_axis, argument in enumerate(map(SpatialFunction, node.operands)):
                if len(argument.axes) == 1:
                    steps = node.detail.steps(table_axis)
                    planes[argument.axes[0]].extend(roots_of(argument, bounds, steps))
    return Jumps(
        planes=[_distinct(places, *bounds[:, axis]) for axis, places in enumerate(planes)],
        surfaces=[function for function in functions if function.is_curved],
    )


def _levels_of(
    nodes: list[Node], graphs: Graphs, bounds: np.ndarray, *, as_written: bool
) -> list[Node]:
    """List functions that change their signs where one of the tests or angles in `nodes` jumps."""
    rewriter = Levels(graphs, bounds)
    levels = []
    for node in nodes:
        if node.is_test and is_geometric(node):
            for branch in _branches(graphs, difference(graphs, *node.operands)):
                levels += [branch] if as_written else rewriter.simplified(branch)
        elif node.kind == "atan2" and is_geometric(node):
            # The branch cut of atan2(y, x) lies where y changes its sign.
            for branch in _branches(graphs, node.operands[0]):
                if as_written:
                    levels.append(branch)
                elif rewriter.changes_sign(branch):
                    levels += rewriter.simplified(branch)
    return levels


def _branches(graphs: Graphs, root: Node) -> list[Node]:
    """List the smooth functions that a formula is pieced together from."""
    branches_of: dict[Node, list[Node]] = {}
    for node in walk([root], lambda part: not part.is_test):
        by_operand = [branches_of.get(operand, [operand]) for operand in node.operands]
        if node.is_test:
            branches = [graphs.number(0.0), graphs.number(1.0)]
        elif node.kind in ("min_value", "max_value", "conditional"):
            # Each of these takes the value of one of its last two operands.
            branches = by_operand[-2] + by_operand[-1]
        elif node.kind == "abs":
            branches = by_operand[0] + [negative(graphs, branch) for branch in by_operand[0]]
        elif node.kind == "table" or not by_operand:
            branches = [node]
        else:
            choices = itertools.islice(itertools.product(*by_operand), _MOST_BRANCHES + 1)
            branches = [graphs.operation(node.kind, *choice) for choice in choices]
        are_too_many = len(branches) > _MOST_BRANCHES
        branches_of[node] = [node] if are_too_many else list(dict.fromkeys(branches))
    return branches_of[root]


def _distinct(planes: list[float], low: float, high: float) -> np.ndarray:
    """Sort the planes on an axis, and drop those that repeat another or an end of the box."""
    tolerance = _SAME_PLANE * (high - low)
    places = np.sort(planes)
    return places[(np.diff(places, prepend=low) > tolerance) & (places < high - tolerance)]
