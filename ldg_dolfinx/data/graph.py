"""UFL expressions as graphs of scalar operations, which know what each depends on."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from enum import Flag, auto
from functools import reduce
from typing import Any

import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..symbolic import Expr
from .operations import OPERATIONS
from .table import Use

TIME = "t"


class On(Flag):
    """STATE stands for the densities, and for anything else that cannot be known in advance."""

    NOTHING = 0
    SPACE = auto()
    TIME = auto()
    STATE = auto()


@dataclass(frozen=True, eq=False)
class Node:
    """`kind` is one of OPERATIONS, or says what `detail` is: "number", "input" or "table".

    An input is TIME, or a pair of a UFL terminal and a component.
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


class Graphs:
    """Translates expressions of `time` and `state`. Equal parts become one node."""

    def __init__(self, time: Expr, state: Expr) -> None:
        self._time, self._state = time, state
        self._nodes: dict[Hashable, Node] = {}
        self._seen: dict[Hashable, Node] = {}

    def __call__(self, expression: Expr) -> list[Node]:
        """A node for each entry."""
        plain = expand_derivatives(expression)
        return [self._visit(plain, entry, {}) for entry in np.ndindex(expression.ufl_shape)]

    def node(self, kind: str, *operands: Node, detail: Any = None, on: On = On.NOTHING) -> Node:
        depends = reduce(On.__or__, (operand.depends for operand in operands), on)
        if kind in OPERATIONS and not depends:
            with np.errstate(all="ignore"):
                value = OPERATIONS[kind].value(*(np.float64(o.detail) for o in operands))
            return self.node("number", detail=float(value))
        key = kind, operands, detail
        return self._nodes.setdefault(key, Node(kind, operands, detail, depends))

    def _visit(self, e: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Node:
        key = e, entry, tuple(indices[i] for i in e.ufl_free_indices)
        if key not in self._seen:
            self._seen[key] = self._translate(e, entry, indices)
        return self._seen[key]

    def _translate(self, e: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Node:
        if e._ufl_is_terminal_:
            return self._terminal(e, entry)
        first, last = e.ufl_operands[0], e.ufl_operands[-1]
        match e:
            case classes.Variable() if isinstance(last, Use):
                arguments = [self(argument)[0] for argument in last.arguments]
                return self.node("table", *arguments, detail=last.table)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self._visit(first, entry, indices)
            case classes.Indexed():
                chosen = [indices[i.count()] if isinstance(i, classes.Index) else i for i in last]
                return self._visit(first, tuple(map(int, chosen)), indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(last, entry, strict=True)}
                return self._visit(first, (), indices | bound)
            case classes.ListTensor():
                return self._visit(e.ufl_operands[entry[0]], entry[1:], indices)
            case classes.IndexSum():
                terms = [
                    self._visit(first, entry, indices | {last[0].count(): k})
                    for k in range(e.dimension())
                ]
                return reduce(lambda a, b: self.node("sum", a, b), terms)
            case classes.Grad():
                return self.node("unknown", on=On.STATE)
        operands = [self._visit(o, entry if o.ufl_shape else (), indices) for o in e.ufl_operands]
        if e._ufl_handler_name_ not in OPERATIONS:
            return self.node("unknown", *operands, on=On.STATE)
        return self.node(e._ufl_handler_name_, *operands)

    def _terminal(self, e: Expr, entry: tuple[int, ...]) -> Node:
        match e:
            case _ if e is self._time:
                return self.node("input", detail=TIME, on=On.TIME)
            case _ if e is self._state:
                return self.node("input", detail=(e, entry), on=On.STATE)
            case classes.SpatialCoordinate() | classes.FacetNormal() | classes.Coefficient():
                return self.node("input", detail=(e, entry), on=On.SPACE)
            case classes.Constant():
                return self.node("number", detail=float(np.asarray(e.value)[entry]))
            case classes.Zero():
                return self.node("number", detail=0.0)
            case classes.Identity():
                return self.node("number", detail=float(entry[0] == entry[1]))
            case classes.RealValue():
                return self.node("number", detail=float(e))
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
