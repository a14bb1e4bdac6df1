"""Rewriting a level function so that the cutter can follow it.

The cutter needs functions that are continuous, and whose zeros do not lie close together. Those
that it gets here vanish wherever the given one changes its sign, and perhaps elsewhere too.
"""

from collections import Counter
from collections.abc import Mapping
from math import cos, pi, sin

import numpy as np

from ...formulas.graphs.graph import Graphs, Node, walk
from .function import Function, roots_of

_MOST_ROOTS = 256
"""Each root costs a cut of the whole mesh. A function with more stays in one piece."""
_SAMPLES = 256
"""The places at which a function is tried for having a value, and for being periodic."""
_BESIDE = 1e-9
"""An angle, by which a function is probed on either side of a root."""


def difference(graphs: Graphs, a: Node, b: Node) -> Node:
    return graphs.operation("sum", a, graphs.operation("product", graphs.number(-1.0), b))


class Levels:
    """Within the box with the two corners `bounds`."""

    def __init__(self, graphs: Graphs, bounds: np.ndarray) -> None:
        self._graphs, self._bounds = graphs, bounds
        shares = np.random.default_rng(0).random((_SAMPLES, bounds.shape[1]))
        self._places = bounds[0] + shares * np.ptp(bounds, axis=0)

    def changes_sign(self, level: Node) -> bool:
        """Whether it may be negative in some places and not in others."""
        low, high = Function(level).bounds(*self._bounds)
        return bool(low < 0 <= high)

    def simplified(self, level: Node) -> list[Node]:
        """A level F(u) that sees the position through one part u alone changes its sign where u
        has certain values. A search along one axis finds those, however close together they are."""
        if not Function(level).is_curved:
            return [level]
        if root := self._undefined_root(level):
            # A test also ends where its root ceases to be real.
            radicand = self._without_minus(root.operands[0])
            return self.simplified(radicand) + self.simplified(self._continued(level, root))
        core = _core(level)
        if core.kind == "atan2":
            y, x = core.operands
            return self._rays(y, x, self._roots(level, core, -pi, pi))
        if core.kind == "division" and self._may_vanish(core.operands[1]):
            return self._of_quotient(level, core)
        low, high = map(float, Function(core).bounds(*self._bounds))
        if not 0 < high - low < np.inf:
            return self._unwrapped(level)
        values = self._roots(level, core, low, high)
        if core.kind == "product" and values.tolist() == [0]:
            return [simple for factor in core.operands for simple in self.simplified(factor)]
        if not 1 < len(values) <= _MOST_ROOTS:
            return self._unwrapped(level)
        shifted = (difference(self._graphs, core, self._graphs.number(value)) for value in values)
        return [simple for one in shifted for simple in self._unwrapped(one)]

    def _undefined_root(self, level: Node) -> Node | None:
        """A root or a fractional power in it whose radicand is negative in a part of the box."""
        for node in walk([level]):
            is_root = node.kind in ("sqrt", "power") and node.operands[0].depends
            if is_root and np.isnan(Function(node)(self._places)).any():
                return node if (Function(node.operands[0])(self._places) < 0).any() else None
        return None

    def _continued(self, level: Node, root: Node) -> Node:
        """With a value where the root has none. a·√u + b becomes a²·u − b², which is smooth."""
        graphs, (radicand, *exponent) = self._graphs, root.operands
        b = self._substituted(level, {root: graphs.number(0.0)})
        with np.errstate(all="ignore"):
            whole, rest, roots = (Function(part)(self._places) for part in (level, b, root))
            a = (whole - rest) / roots
        a = a[np.isfinite(a)]
        if root.kind == "sqrt" and len(a) > 1 and np.allclose(a, a[0], rtol=1e-9, atol=0):
            scaled = graphs.operation("product", graphs.number(float(np.median(a)) ** 2), radicand)
            return difference(graphs, scaled, graphs.operation("product", b, b))
        size = graphs.operation("abs", self._without_minus(radicand))
        return self._substituted(level, {root: graphs.operation(root.kind, size, *exponent)})

    def _without_minus(self, node: Node) -> Node:
        """So that both branches of an absolute value lead to the same function."""
        zero = self._graphs.number(0.0)
        inner = node.operands[1].operands[-1:] if node.kind == "sum" else ()
        return inner[0] if inner and node is difference(self._graphs, zero, inner[0]) else node

    def _may_vanish(self, node: Node) -> bool:
        low, high = Function(node).bounds(*self._bounds)
        return bool(low <= 0 <= high)

    def _roots(self, level: Node, core: Node, low: float, high: float) -> np.ndarray:
        """The values of the `core` at which the level changes its sign."""
        outer = Function(self._substituted(level, {core: _coordinate(core)}))
        return roots_of(outer, np.repeat([[low], [high]], self._bounds.shape[1], axis=1))

    def _of_quotient(self, level: Node, quotient: Node) -> list[Node]:
        """A quotient is the tangent of an angle, which unlike it is bounded."""
        top, bottom = quotient.operands
        tangent = self._graphs.operation("tan", _coordinate(quotient))
        outer = Function(self._substituted(level, {quotient: tangent}))
        ends = np.repeat([[-pi / 2], [pi / 2]], self._bounds.shape[1], axis=1)
        angles = roots_of(outer, ends)
        # Where acos(z/r) ceases to be defined, the quotient cannot go.
        beside = angles[:, None, None] + np.sign(ends) * _BESIDE
        rays = self._rays(top, bottom, angles[np.isfinite(outer(beside)).all(axis=1)])
        return rays + (self.simplified(bottom) if self.changes_sign(bottom) else [])

    def _rays(self, y: Node, x: Node, angles: np.ndarray) -> list[Node]:
        """Where atan2(y, x) has these values, or those opposite."""
        graphs, rays = self._graphs, []
        for angle in angles[np.unique((angles % pi).round(9), return_index=True)[1]]:
            along = graphs.operation("product", graphs.number(cos(angle)), y)
            across = graphs.operation("product", graphs.number(sin(angle)), x)
            rays += self._unwrapped(difference(graphs, along, across))
        return rays

    def _unwrapped(self, level: Node) -> list[Node]:
        """Without the jump that atan2 has on its branch cut. The mesh has faces there anyway."""
        graphs, levels = self._graphs, [level]
        for angle in reversed([node for node in walk([level]) if node.kind == "atan2"]):
            y, x = angle.operands
            if not self.changes_sign(y):
                continue
            zero, wrapped, levels = graphs.number(0.0), levels, []
            for one in wrapped:
                if self._is_periodic(one, angle):
                    # It keeps its values, but interval arithmetic never meets a branch cut.
                    opposite = (difference(graphs, zero, part) for part in (y, x))
                    turned = graphs.operation("atan2", *opposite)
                    turned = graphs.operation("sum", turned, graphs.number(pi))
                    left = self._substituted(one, {angle: turned})
                    is_left = graphs.operation("lt", x, zero)
                    levels.append(graphs.operation("conditional", is_left, left, one))
                else:
                    # Each half of the plane is continued into the other by its mirror image.
                    upper = graphs.operation("atan2", graphs.operation("abs", y), x)
                    for half in (upper, difference(graphs, zero, upper)):
                        levels.append(self._substituted(one, {angle: half}))
        return levels

    def _is_periodic(self, level: Node, angle: Node) -> bool:
        places = self._places
        values = np.array(
            [
                Function(self._substituted(level, {angle: self._graphs.number(value)}))(places)
                for value in (-3.0, -3.0 + 2 * pi, -1.0, -1.0 + 2 * pi)
            ]
        )
        return bool(np.abs(values[::2] - values[1::2]).max() <= 1e-12 * np.abs(values).max())

    def _substituted(self, root: Node, replacements: Mapping[Node, Node]) -> Node:
        found = dict(replacements)
        for node in walk([root], lambda part: part not in replacements):
            if node in found:
                continue
            operands = [found[operand] for operand in node.operands]
            if node.kind == "table":
                found[node] = self._graphs.node("table", *operands, detail=node.detail)
            else:
                found[node] = self._graphs.operation(node.kind, *operands) if operands else node
        return found[root]


def _coordinate(node: Node) -> Node:
    """Any that it reads, to stand for the argument of a function of one number."""
    return next(part for part in walk([node]) if part.kind == "input")


def _core(level: Node) -> Node:
    """The smallest part that lies on every path from the level to a coordinate."""
    nodes = walk([level])
    below: dict[Node, int] = {}
    for node in nodes:
        below[node] = (node.kind == "input") + sum(below[operand] for operand in node.operands)
    above = Counter({level: 1})
    for node in reversed(nodes):
        for operand in node.operands:
            above[operand] += above[node]
    return next(node for node in nodes if above[node] * below[node] == below[level])
