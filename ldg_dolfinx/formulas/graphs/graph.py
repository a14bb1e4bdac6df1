"""UFL expressions as graphs of scalar operations, which know what each depends on."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import Flag, auto
from functools import reduce
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes

from ..compiling.memory_read import Use
from ..scalars import Scalars
from ..symbolic import VARIABLES, Expr
from ..symbols import Clock, Unknown, coordinates
from .operations import OPERATIONS

TIME = "t"


class On(Flag):
    """STATE stands for the densities, and for anything else that cannot be known in advance."""

    NOTHING = 0
    SPACE = auto()
    TIME = auto()
    STATE = auto()


@dataclass(frozen=True, eq=False)
class Node:
    """`kind` is one of OPERATIONS, or says what `detail` is: "number", "input", "variable"
    or "table".

    An input is TIME, the index of a density, or a pair of a UFL terminal and a component.
    """

    kind: str
    operands: tuple["Node", ...]
    detail: Any
    depends: On

    @property
    def is_test(self) -> bool:
        return self.kind in ("lt", "le", "gt", "ge", "eq", "ne")

    @property
    def is_multilinear(self) -> bool:
        return self.kind in (
            *("sum", "product", "conditional"),
            *("and_condition", "or_condition", "not_condition"),
        )

    @property
    def is_polynomial(self) -> bool:
        """Of low degree in its operands, so that it has no feature that they lack."""
        if self.kind in ("division", "power"):
            last = self.operands[1]
            low = self.kind == "division" or last.detail in (0, 1, 2, 3, 4)
            return not last.depends and low
        return self.kind in ("number", "input", "sum", "product")


class Graphs(Scalars[Node]):
    """Translates traced expressions, with their present numbers. Equal parts become one node."""

    def __init__(self) -> None:
        super().__init__()
        self._nodes: dict[Hashable, Node] = {}

    def node(self, kind: str, *operands: Node, detail: Any = None, on: On = On.NOTHING) -> Node:
        key = kind, operands, detail
        if key not in self._nodes:
            depends = reduce(On.__or__, (operand.depends for operand in operands), on)
            self._nodes[key] = Node(kind, operands, detail, depends)
        return self._nodes[key]

    def number(self, value: float) -> Node:
        return self.node("number", detail=value)

    def operation(self, kind: str, *operands: Node) -> Node:
        if kind not in OPERATIONS:
            return self.node("unknown", *operands, on=On.STATE)
        if any(operand.kind != "number" for operand in operands):
            return self.node(kind, *operands)
        with np.errstate(all="ignore"):
            value = OPERATIONS[kind].value(*(np.float64(operand.detail) for operand in operands))
        return self.number(float(value))

    def variable(self, e: Expr) -> Node | None:
        if not isinstance(use := e.label(), Use):
            return None
        return self.node("table", *(self(z)[0] for z in use.arguments), detail=use.table)

    def leaf(self, e: Expr, entry: tuple[int, ...]) -> Node:
        if e is VARIABLES:
            return self.node("variable", detail=entry[0], on=On.STATE)
        match e:
            case Clock():
                return self.node("input", detail=TIME, on=On.TIME)
            case Unknown():
                return self.node("input", detail=e.index, on=On.STATE)
            case classes.SpatialCoordinate() | classes.FacetNormal():
                # They are the same, whichever mesh they were written for.
                x, normal = coordinates(e.ufl_shape[0])
                terminal = x if isinstance(e, classes.SpatialCoordinate) else normal
                return self.node("input", detail=(terminal, entry), on=On.SPACE)
            case classes.Coefficient():
                return self.node("input", detail=(e, entry), on=On.SPACE)
            case fem.Constant():
                return self.number(float(np.asarray(e.value)[entry]))
        return self.node("unknown", on=On.STATE)


def walk(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """Each node once, after its operands. Those are left out unless `enter` holds."""
    found: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in found:
            for operand in node.operands if enter(node) else ():
                visit(operand)
            found[node] = None

    for root in roots:
        visit(root)
    return list(found)


def factors(roots: Iterable[Node], on: On) -> list[Node]:
    """The largest parts that depend `on` space or on time, and if they can be, on that alone.

    In g(x)·h(t)·ρ, they are g or h. One like exp(x − t) cannot be taken apart.
    """

    def separable(node: Node) -> bool:
        divides = node.kind == "division" and on not in node.operands[1].depends
        mixed = node.depends not in (on, On.NOTHING)
        return On.STATE in node.depends or (mixed and (node.is_multilinear or divides))

    return [n for n in walk(roots, separable) if on in n.depends and not separable(n)]


def features(roots: Iterable[Node], on: On) -> list[Node]:
    """The parts that can bring a feature of their own: a bell, a step, a wave, a comparison.

    What a comparison hides from its result is left out.
    """
    nodes = walk(roots, lambda node: not node.is_test)
    return [node for node in nodes if on in node.depends and not node.is_polynomial]
