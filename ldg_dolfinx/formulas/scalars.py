"""Taking a UFL expression apart into operations on single numbers."""

from abc import ABC, abstractmethod
from functools import reduce

import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives

from .compiling.memory_read import Read
from .symbolic import Expr

_COMPOUND = classes.CompoundTensorOperator, classes.Derivative


class Scalars[Node](ABC):
    """Translates each entry of an expression into a `Node` of the subclass."""

    def __init__(self) -> None:
        self._seen: dict[object, tuple[Expr, Node]] = {}
        self._expanded: dict[int, tuple[Expr, Expr]] = {}

    def __call__(self, expression: Expr) -> list[Node]:
        return [self._visit(expression, entry, {}) for entry in np.ndindex(expression.ufl_shape)]

    @abstractmethod
    def number(self, value: float) -> Node: ...

    @abstractmethod
    def operation(self, kind: str, *operands: Node) -> Node:
        """`kind` is UFL's name for it, such as "sum" or "exp"."""

    @abstractmethod
    def leaf(self, e: Expr, entry: tuple[int, ...]) -> Node:
        """For a terminal other than a number, or for a function's gradient."""

    def variable(self, e: Expr) -> Node | None:
        """For a variable that is not to be looked into."""
        return None

    def _visit(self, e: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Node:
        key = id(e), entry, *[indices[i] for i in e.ufl_free_indices]
        if key not in self._seen:
            self._seen[key] = e, self._translate(e, entry, indices)  # e keeps its id taken
        return self._seen[key][1]

    def _translate(self, e: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Node:
        if not e.ufl_operands:
            return self._terminal(e, entry)
        first, last = e.ufl_operands[0], e.ufl_operands[-1]
        match e._ufl_handler_name_:
            case "variable" if (node := self.variable(e)) is not None:
                return node
            case "variable" | "conj" | "real":
                return self._visit(first, entry, indices)
            case "indexed":
                chosen = [indices[i.count()] if isinstance(i, classes.Index) else i for i in last]
                return self._visit(first, tuple(map(int, chosen)), indices)
            case "component_tensor":
                bound = {i.count(): k for i, k in zip(last, entry, strict=True)}
                return self._visit(first, (), indices | bound)
            case "list_tensor":
                return self._visit(e.ufl_operands[entry[0]], entry[1:], indices)
            case "index_sum":
                terms = [
                    self._visit(first, entry, indices | {last[0].count(): k})
                    for k in range(e.dimension())
                ]
                return reduce(lambda a, b: self.operation("sum", a, b), terms)
        if isinstance(e, _COMPOUND):
            if id(e) not in self._expanded:
                self._expanded[id(e)] = e, expand_derivatives(e)
            plain = self._expanded[id(e)][1]
            if isinstance(plain, classes.Grad):
                return self.leaf(plain, entry)
            return self._visit(plain, entry, indices)
        operands = [self._visit(o, entry if o.ufl_shape else (), indices) for o in e.ufl_operands]
        return self.operation("read" if isinstance(e, Read) else e._ufl_handler_name_, *operands)

    def _terminal(self, e: Expr, entry: tuple[int, ...]) -> Node:
        match e:
            case classes.Zero():
                return self.number(0.0)
            case classes.RealValue():
                return self.number(float(e.value()))
            case classes.Identity() | classes.PermutationSymbol():
                return self.number(float(e[entry]))
        return self.leaf(e, entry)
