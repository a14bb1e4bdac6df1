"""The places where formulas jump: planes across an axis, and other surfaces as level sets."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...formulas.graphs.graph import Graphs, Node, On, walk
from .function import Function, is_geometric, roots_of
from .levels import Levels, difference

_MOST_BRANCHES = 64
_SAME = 1e-9
"""Of the box's side. Planes that are closer are one."""


@dataclass(frozen=True)
class Jumps:
    """`planes` has the places on each axis. A surface is where its function changes its sign."""

    planes: list[np.ndarray]
    surfaces: list[Function]

    def __bool__(self) -> bool:
        return bool(self.surfaces) or any(map(len, self.planes))


def jumps_of(
    roots: Iterable[Node], graphs: Graphs, bounds: np.ndarray, *, as_written: bool = False
) -> Jumps:
    """Within the box with these two corners. Each smooth branch of a test is a surface of its own,
    so that a corner is where two meet.

    The branches are rewritten for the cutter, unless they are wanted `as_written`. Stored runs are
    recognised by those, so they are part of the format of passes.h5.
    """
    nodes = [node for node in walk(roots) if node.depends == On.SPACE]
    levels, simple = Levels(graphs, bounds), []
    for node in nodes:
        if node.is_test and is_geometric(node):
            for branch in _branches(graphs, difference(graphs, *node.operands)):
                simple += [branch] if as_written else levels.simplified(branch)
        elif node.kind == "atan2" and is_geometric(node):
            for branch in _branches(graphs, node.operands[0]):
                if as_written:
                    simple.append(branch)
                elif levels.changes_sign(branch):
                    simple += levels.simplified(branch)
    functions = [Function(node) for node in dict.fromkeys(simple) if node.depends]
    planes: list[list[np.ndarray]] = [[np.zeros(0)] for _ in bounds.T]
    for function in (f for f in functions if len(f.axes) == 1):
        planes[function.axes[0]].append(roots_of(function, bounds))
    steps = [n for n in nodes if n.kind == "table" and n.detail.between == "nearest"]
    for node in filter(is_geometric, steps):
        for axis, argument in enumerate(map(Function, node.operands)):
            if len(argument.axes) == 1:
                planes[argument.axes[0]].append(roots_of(argument, bounds, node.detail.steps(axis)))
    return Jumps(
        [_distinct(np.concatenate(own), *ends) for own, ends in zip(planes, bounds.T, strict=True)],
        [function for function in functions if function.is_curved],
    )


def _branches(graphs: Graphs, root: Node) -> list[Node]:
    """The smooth functions that it is pieced together from. Too many stay in one piece."""
    found: dict[Node, list[Node]] = {}
    for node in walk([root], lambda part: not part.is_test):
        parts = [found.get(operand, [operand]) for operand in node.operands]
        if node.is_test:
            own = [graphs.number(0.0), graphs.number(1.0)]
        elif node.kind in ("min_value", "max_value", "conditional"):
            own = parts[-2] + parts[-1]
        elif node.kind == "abs":
            own = parts[0] + [difference(graphs, graphs.number(0.0), part) for part in parts[0]]
        elif node.kind == "table" or not parts:
            own = [node]
        else:
            choices = itertools.islice(itertools.product(*parts), _MOST_BRANCHES + 1)
            own = [graphs.operation(node.kind, *choice) for choice in choices]
        found[node] = list(dict.fromkeys(own)) if len(own) <= _MOST_BRANCHES else [node]
    return found[root]


def _distinct(places: np.ndarray, low: float, high: float) -> np.ndarray:
    slack, places = _SAME * (high - low), np.sort(places)
    return places[(np.diff(places, prepend=low) > slack) & (places < high - slack)]
