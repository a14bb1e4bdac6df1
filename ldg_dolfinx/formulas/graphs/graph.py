"""UFL expressions as graphs of scalar operations, which know what each depends on.

`Graphs` makes them for analysis. compiling/steps.py makes a kernel's steps from the same `Node` and
`GraphBuilder`, and says why it needs a translation of its own.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import Flag, auto
from functools import reduce
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes

from ..compiling.memory_read import TableLabel
from ..scalars import Scalars
from ..symbolic import VARIABLES, Expr
from ..symbols import Clock, Unknown, coordinates
from .operations import COMPARISONS, CONNECTIVES, OPERATIONS

TIME = "t"
"""The key of the time among a graph's inputs."""

_MULTILINEAR = ("sum", "product", "conditional", *CONNECTIVES)
_LOW_EXPONENTS = (0, 1, 2, 3, 4)
"""A power with one of these exponents counts as a polynomial of low degree."""


class On(Flag):
    """What a node depends on.

    STATE stands for the densities, and for anything else that cannot be known in advance.
    """

    NOTHING = 0
    SPACE = auto()
    TIME = auto()
    STATE = auto()


@dataclass(frozen=True, eq=False)
class Node:
    """One scalar operation with its operands, or a leaf. Nodes are compared by identity.

    `kind` is one of `OPERATIONS`, which have no `detail`, or else one of these:

    number: `detail` is its value.
    input: `detail` is its key, which is `TIME`, the index of a density, or a pair of a UFL terminal
        and a component.
    variable: `detail` is its index among the problem's variables.
    table: `detail` is the `Table`, and the operands are its arguments.
    unknown: it cannot be analysed, and may have any value.

    A kernel's graph has the kinds and details of a `KernelStep` instead.
    """

    kind: str
    operands: tuple["Node", ...]
    detail: Any
    depends: On

    @property
    def is_test(self) -> bool:
        """Whether it compares two numbers."""
        return self.kind in COMPARISONS

    @property
    def is_multilinear(self) -> bool:
        """Whether it is linear in each operand, with truth values taken as 0 and 1."""
        return self.kind in _MULTILINEAR

    @property
    def is_polynomial(self) -> bool:
        """Whether it is a low polynomial in its operands, and so has no feature that they lack."""
        if self.kind == "division":
            _, denominator = self.operands
            return not denominator.depends
        if self.kind == "power":
            _, exponent = self.operands
            return not exponent.depends and exponent.detail in _LOW_EXPONENTS
        return self.kind in ("number", "input", "sum", "product")


class GraphBuilder(Scalars[Node]):
    """Translates expressions into graphs in which equal parts are one node.

    A subclass says what becomes of the operations and of the leaves.
    """

    def __init__(self) -> None:
        super().__init__()
        self._nodes: dict[Hashable, Node] = {}

    def node(self, kind: str, *operands: Node, detail: Any = None, on: On = On.NOTHING) -> Node:
        """Find or make just this node. It depends `on` this, and on all that its operands do."""
        key = kind, operands, detail
        if key not in self._nodes:
            depends = reduce(On.__or__, (operand.depends for operand in operands), on)
            self._nodes[key] = Node(kind, operands, detail, depends)
        return self._nodes[key]

    def number(self, value: float) -> Node:
        return self.node("number", detail=value)


class Graphs(GraphBuilder):
    """Translates traced expressions for analysis.

    Parameters and constants become their present values, and operations on numbers are done at
    once.
    """

    def operation(self, kind: str, *operands: Node) -> Node:
        if kind not in OPERATIONS:
            return self.node("unknown", *operands, on=On.STATE)
        if any(operand.kind != "number" for operand in operands):
            return self.node(kind, *operands)
        with np.errstate(all="ignore"):
            value = OPERATIONS[kind].value(*(np.float64(operand.detail) for operand in operands))
        return self.number(float(value))

    def variable(self, expression: Expr) -> Node | None:
        label = expression.label()
        if not isinstance(label, TableLabel):
            return None
        arguments = [self(argument)[0] for argument in label.arguments]
        return self.node("table", *arguments, detail=label.table)

    def leaf(self, expression: Expr, entry: tuple[int, ...]) -> Node:
        if expression is VARIABLES:
            return self.node("variable", detail=entry[0], on=On.STATE)
        match expression:
            case Clock():
                return self.node("input", detail=TIME, on=On.TIME)
            case Unknown():
                return self.node("input", detail=expression.index, on=On.STATE)
            case classes.SpatialCoordinate() | classes.FacetNormal():
                # They are the same, whichever mesh they were written for.
                x, normal = coordinates(expression.ufl_shape[0])
                terminal = x if isinstance(expression, classes.SpatialCoordinate) else normal
                return self.node("input", detail=(terminal, entry), on=On.SPACE)
            case classes.Coefficient():
                return self.node("input", detail=(expression, entry), on=On.SPACE)
            case fem.Constant():
                return self.number(float(np.asarray(expression.value)[entry]))
        return self.node("unknown", on=On.STATE)


def walk(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """List each node once, after its operands. It looks into a node only if `enter` holds."""
    listed: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node in listed:
            return
        if enter(node):
            for operand in node.operands:
                visit(operand)
        listed[node] = None

    for root in roots:
        visit(root)
    return list(listed)


def factors(roots: Iterable[Node], on: On) -> list[Node]:
    """The largest parts that depend `on` space or on time, and if they can, on that alone.

    In g(x)·h(t)·ρ, they are g or h. One like exp(x − t) cannot be taken apart.
    """

    def is_taken_apart(node: Node) -> bool:
        if On.STATE in node.depends:
            return True
        if node.depends in (on, On.NOTHING):
            return False
        divides_by_other = node.kind == "division" and on not in node.operands[1].depends
        return node.is_multilinear or divides_by_other

    nodes = walk(roots, is_taken_apart)
    return [node for node in nodes if on in node.depends and not is_taken_apart(node)]


def features(roots: Iterable[Node], on: On) -> list[Node]:
    """The parts that depend `on` this and can bring a feature: a bell, a step, a wave, a test.

    The parts within a comparison are left out, since only its result counts.
    """
    nodes = walk(roots, lambda node: not node.is_test)
    return [node for node in nodes if on in node.depends and not node.is_polynomial]
