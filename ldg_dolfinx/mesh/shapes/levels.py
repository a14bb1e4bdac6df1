"""Rewriting a level function so that the cutter can follow it.

A *level* is a function of the coordinates whose sign decides a test. The cutter needs levels that
are continuous, and whose zeros do not lie close together. Those that it gets here vanish wherever
the given one changes its sign, and perhaps elsewhere too.
"""

from collections import Counter
from collections.abc import Mapping
from math import cos, pi, sin

import numpy as np

from ...formulas.graphs.graph import Graphs, Node, walk
from .function import SpatialFunction, roots_of

_MOST_ROOTS = 256
"""Each root costs a cut of the whole mesh. A function with more stays in one piece."""
_SAMPLES = 256
"""The number of points at which a function is tried for having a value, and for being periodic."""
_BESIDE = 1e-9
"""The angle by which a function is probed on either side of a root."""
_ANGLE_DIGITS = 9
"""Two angles give the same line if they agree to so many decimals."""
_CONSTANT_FACTOR = 1e-9
"""The factor of a square root is constant if its samples agree to this relative precision."""
_TRIAL_ANGLES = (-3.0, -1.0)
"""A level is periodic in an angle if a full turn from each of these does not change it."""
_PERIODIC = 1e-12
"""The change that still counts as none there, as a share of the level's largest value."""


def difference(graphs: Graphs, a: Node, b: Node) -> Node:
    """Return the node for a − b."""
    return graphs.operation("sum", a, graphs.operation("product", graphs.number(-1.0), b))


def negative(graphs: Graphs, a: Node) -> Node:
    """Return the node for 0 − a."""
    return difference(graphs, graphs.number(0.0), a)


class Levels:
    """The rewriting of levels within the box whose corners are the `bounds` (2, axis)."""

    def __init__(self, graphs: Graphs, bounds: np.ndarray) -> None:
        self._graphs = graphs
        self._bounds = bounds
        shares = np.random.default_rng(0).random((_SAMPLES, bounds.shape[1]))
        self._samples = bounds[0] + shares * np.ptp(bounds, axis=0)

    def changes_sign(self, level: Node) -> bool:
        """Return whether it may be negative in some places and not in others."""
        low, high = SpatialFunction(level).bounds(*self._bounds)
        return bool(low < 0 <= high)

    def simplified(self, level: Node) -> list[Node]:
        """Return levels that suit the cutter, and that vanish wherever this one changes its sign.

        A level F(u) that sees the position through one part u alone, its *core*, changes its sign
        where u has certain values c. A search along one axis finds those, however close together
        they are, and each gives a level u − c.
        """
        if not SpatialFunction(level).is_curved:
            return [level]
        radical = self._undefined_radical(level)
        if radical is not None:
            # A test also ends where its radical ceases to be real.
            radicand = self._without_minus(radical.operands[0])
            return self.simplified(radicand) + self.simplified(self._continued(level, radical))

        core = _core(level)
        if core.kind == "atan2":
            y, x = core.operands
            return self._lines_at(y, x, self._roots_in_core(level, core, -pi, pi))
        if core.kind == "division" and self._may_vanish(core.operands[1]):
            return self._of_quotient(level, core)
        low, high = map(float, SpatialFunction(core).bounds(*self._bounds))
        if not 0 < high - low < np.inf:
            return self._unwrapped(level)

        roots = self._roots_in_core(level, core, low, high)
        if core.kind == "product" and roots.tolist() == [0]:
            # A product vanishes where one of its factors does.
            return [simple for factor in core.operands for simple in self.simplified(factor)]
        if not 1 < len(roots) <= _MOST_ROOTS:
            return self._unwrapped(level)
        levels = []
        for root in roots:
            levels += self._unwrapped(difference(self._graphs, core, self._graphs.number(root)))
        return levels

    def _undefined_radical(self, level: Node) -> Node | None:
        """Find a square root or a fractional power whose radicand is negative somewhere."""
        for node in walk([level]):
            is_radical = node.kind in ("sqrt", "power") and node.operands[0].depends
            if is_radical and np.isnan(self._sampled(node)).any():
                return node if (self._sampled(node.operands[0]) < 0).any() else None
        return None

    def _continued(self, level: Node, radical: Node) -> Node:
        """Give the level a value where its `radical` has none.

        a·√u + b with a constant a becomes a²·u − b², which is smooth. Otherwise the radical is
        taken of |u|.
        """
        graphs = self._graphs
        radicand, *exponent = radical.operands
        b = self._substituted(level, {radical: graphs.number(0.0)})
        with np.errstate(all="ignore"):
            a = (self._sampled(level) - self._sampled(b)) / self._sampled(radical)
        a = a[np.isfinite(a)]
        is_constant = len(a) > 1 and np.allclose(a, a[0], rtol=_CONSTANT_FACTOR, atol=0)
        if radical.kind == "sqrt" and is_constant:
            scaled = graphs.operation("product", graphs.number(float(np.median(a)) ** 2), radicand)
            return difference(graphs, scaled, graphs.operation("product", b, b))
        magnitude = graphs.operation("abs", self._without_minus(radicand))
        real_radical = graphs.operation(radical.kind, magnitude, *exponent)
        return self._substituted(level, {radical: real_radical})

    def _without_minus(self, node: Node) -> Node:
        """Return u for the `negative` of u, and any other node as it is.

        Both branches of an absolute value then lead to the same function.
        """
        if node.kind == "sum" and node.operands[1].operands:
            u = node.operands[1].operands[-1]
            if node is negative(self._graphs, u):
                return u
        return node

    def _may_vanish(self, node: Node) -> bool:
        low, high = SpatialFunction(node).bounds(*self._bounds)
        return bool(low <= 0 <= high)

    def _roots_in_core(self, level: Node, core: Node, low: float, high: float) -> np.ndarray:
        """Find the values of the `core` in this range at which the level changes its sign."""
        outer = SpatialFunction(self._substituted(level, {core: _any_coordinate(core)}))
        return roots_of(outer, self._on_all_axes(np.array([low, high])))

    def _of_quotient(self, level: Node, quotient: Node) -> list[Node]:
        """Simplify a level whose core is a quotient with a pole.

        The quotient is the tangent of an angle, which is bounded, and so can be searched.
        """
        numerator, denominator = quotient.operands
        tangent = self._graphs.operation("tan", _any_coordinate(quotient))
        outer = SpatialFunction(self._substituted(level, {quotient: tangent}))
        angles = roots_of(outer, self._on_all_axes(np.array([-pi / 2, pi / 2])))
        # An angle at which the level ceases to be defined is left out. In acos(z/r), for one, the
        # quotient cannot go beyond it.
        on_both_sides = self._on_all_axes(angles[:, None] + [-_BESIDE, _BESIDE])
        is_defined = np.isfinite(outer(on_both_sides)).all(axis=1)
        levels = self._lines_at(numerator, denominator, angles[is_defined])
        if self.changes_sign(denominator):
            levels += self.simplified(denominator)
        return levels

    def _lines_at(self, y: Node, x: Node, angles: np.ndarray) -> list[Node]:
        """Return levels that vanish where atan2(y, x) has one of the `angles`, or its opposite."""
        graphs = self._graphs
        _, distinct = np.unique((angles % pi).round(_ANGLE_DIGITS), return_index=True)
        levels = []
        for angle in angles[distinct]:
            y_cosine = graphs.operation("product", graphs.number(cos(angle)), y)
            x_sine = graphs.operation("product", graphs.number(sin(angle)), x)
            levels += self._unwrapped(difference(graphs, y_cosine, x_sine))
        return levels

    def _unwrapped(self, level: Node) -> list[Node]:
        """Remove the jump of each atan2 on its branch cut. The mesh has faces there anyway."""
        levels = [level]
        angles = [node for node in walk([level]) if node.kind == "atan2"]
        for angle in reversed(angles):
            y, _ = angle.operands
            if self.changes_sign(y):
                levels = [new for old in levels for new in self._without_branch_cut(old, angle)]
        return levels

    def _without_branch_cut(self, level: Node, angle: Node) -> list[Node]:
        """Replace a level by one or two that do not jump where the `angle` atan2(y, x) does."""
        graphs = self._graphs
        y, x = angle.operands
        if self._is_periodic(level, angle):
            # For x < 0 the angle is measured from the opposite direction. The level keeps its
            # values, but interval arithmetic never meets a branch cut.
            opposite = graphs.operation("atan2", negative(graphs, y), negative(graphs, x))
            same_direction = graphs.operation("sum", opposite, graphs.number(pi))
            on_the_left = self._substituted(level, {angle: same_direction})
            is_left = graphs.operation("lt", x, graphs.number(0.0))
            return [graphs.operation("conditional", is_left, on_the_left, level)]
        # Each half of the plane is continued into the other by its mirror image.
        upper = graphs.operation("atan2", graphs.operation("abs", y), x)
        lower = negative(graphs, upper)
        return [self._substituted(level, {angle: half}) for half in (upper, lower)]

    def _is_periodic(self, level: Node, angle: Node) -> bool:
        """Return whether the level's samples stay the same if the `angle` grows by 2π."""

        def sampled_at(value: float) -> np.ndarray:
            return self._sampled(self._substituted(level, {angle: self._graphs.number(value)}))

        before = np.array([sampled_at(value) for value in _TRIAL_ANGLES])
        after = np.array([sampled_at(value + 2 * pi) for value in _TRIAL_ANGLES])
        return bool(np.abs(before - after).max() <= _PERIODIC * np.abs([before, after]).max())

    def _sampled(self, node: Node) -> np.ndarray:
        return SpatialFunction(node)(self._samples)

    def _on_all_axes(self, values: np.ndarray) -> np.ndarray:
        """Make points (…, axis) of values (…), for a function of `_any_coordinate`."""
        return np.repeat(values[..., None], self._bounds.shape[1], axis=-1)

    def _substituted(self, root: Node, replacements: Mapping[Node, Node]) -> Node:
        """Rebuild the graph of `root` with some of its nodes replaced."""
        rebuilt = dict(replacements)
        for node in walk([root], lambda part: part not in replacements):
            if node in rebuilt:
                continue
            operands = [rebuilt[operand] for operand in node.operands]
            if node.kind == "table":
                rebuilt[node] = self._graphs.node("table", *operands, detail=node.detail)
            elif operands:
                rebuilt[node] = self._graphs.operation(node.kind, *operands)
            else:
                rebuilt[node] = node
        return rebuilt[root]


def _any_coordinate(node: Node) -> Node:
    """Return a coordinate that it reads, to stand for the argument of a function of one number."""
    return next(part for part in walk([node]) if part.kind == "input")


def _core(level: Node) -> Node:
    """Find the smallest part that lies on every path from the level to a coordinate."""
    nodes = walk([level])
    paths_to_inputs: dict[Node, int] = {}
    for node in nodes:
        if node.kind == "input":
            paths_to_inputs[node] = 1
        else:
            paths_to_inputs[node] = sum(paths_to_inputs[operand] for operand in node.operands)
    paths_from_level = Counter({level: 1})
    for node in reversed(nodes):
        for operand in node.operands:
            paths_from_level[operand] += paths_from_level[node]
    all_paths = paths_to_inputs[level]
    return next(
        node for node in nodes if paths_from_level[node] * paths_to_inputs[node] == all_paths
    )
