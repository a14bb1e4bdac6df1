"""Taking a UFL expression apart into operations on single numbers."""

from abc import ABC, abstractmethod
from functools import reduce

import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives

from .compiling.memory_read import Read
from .symbolic import Expr

_COMPOUND = classes.CompoundTensorOperator, classes.Derivative


type _Entry = tuple[int, ...]
"""The position of one entry in a tensor. It is empty for a scalar."""
type _Indices = dict[int, int]
"""The values of the free indices, by the counts that UFL has given them."""


class Scalars[Scalar](ABC):
    """Translates each entry of a UFL expression into a `Scalar`, which a subclass builds.

    This class resolves all that concerns tensors: indices, sums over them, and compound operators.
    So the subclass sees only numbers, leaves, and operations on scalars.
    """

    def __init__(self) -> None:
        # Both are keyed by `id`. Each value holds its expression, so that the id is not used again.
        self._translated: dict[object, tuple[Expr, Scalar]] = {}
        self._expanded: dict[int, tuple[Expr, Expr]] = {}

    def __call__(self, expression: Expr) -> list[Scalar]:
        """Translate all entries, row by row."""
        return [self._visit(expression, entry, {}) for entry in np.ndindex(expression.ufl_shape)]

    @abstractmethod
    def number(self, value: float) -> Scalar:
        """Build a constant."""

    @abstractmethod
    def operation(self, kind: str, *operands: Scalar) -> Scalar:
        """Build an operation. `kind` is UFL's name for it, such as "sum" or "exp"."""

    @abstractmethod
    def leaf(self, expression: Expr, entry: _Entry) -> Scalar:
        """Build an entry of a terminal other than a number, or of a function's gradient."""

    def variable(self, expression: Expr) -> Scalar | None:
        """Build a UFL variable as a whole, or return None to have its content translated."""
        return None

    def _visit(self, expression: Expr, entry: _Entry, indices: _Indices) -> Scalar:
        """Translate one entry, unless that has been done for the same values of its indices."""
        key = id(expression), entry, *[indices[i] for i in expression.ufl_free_indices]
        if key not in self._translated:
            self._translated[key] = expression, self._translate(expression, entry, indices)
        _, scalar = self._translated[key]
        return scalar

    def _translate(self, expression: Expr, entry: _Entry, indices: _Indices) -> Scalar:
        """Translate one entry, by visiting the entries of the operands that it needs."""
        operands = expression.ufl_operands
        if not operands:
            return self._terminal(expression, entry)
        kind = "read" if isinstance(expression, Read) else expression._ufl_handler_name_
        match kind:
            case "variable":
                scalar = self.variable(expression)
                return self._visit(operands[0], entry, indices) if scalar is None else scalar
            case "conj" | "real":
                return self._visit(operands[0], entry, indices)
            case "indexed":
                tensor, subscripts = operands
                chosen = [
                    indices[i.count()] if isinstance(i, classes.Index) else i for i in subscripts
                ]
                return self._visit(tensor, tuple(map(int, chosen)), indices)
            case "component_tensor":
                component, subscripts = operands
                fixed = {i.count(): k for i, k in zip(subscripts, entry, strict=True)}
                return self._visit(component, (), indices | fixed)
            case "list_tensor":
                return self._visit(operands[entry[0]], entry[1:], indices)
            case "index_sum":
                summand, (index,) = operands
                terms = [
                    self._visit(summand, entry, indices | {index.count(): k})
                    for k in range(expression.dimension())
                ]
                return reduce(lambda a, b: self.operation("sum", a, b), terms)
        if isinstance(expression, _COMPOUND):
            expanded = self._expand(expression)
            if isinstance(expanded, classes.Grad):
                return self.leaf(expanded, entry)
            return self._visit(expanded, entry, indices)
        scalars = [
            self._visit(operand, entry if operand.ufl_shape else (), indices)
            for operand in operands
        ]
        return self.operation(kind, *scalars)

    def _expand(self, compound: Expr) -> Expr:
        """Write out a tensor operator or a derivative with indices, once for all its entries."""
        if id(compound) not in self._expanded:
            self._expanded[id(compound)] = compound, expand_derivatives(compound)
        _, expanded = self._expanded[id(compound)]
        return expanded

    def _terminal(self, terminal: Expr, entry: _Entry) -> Scalar:
        """Translate one entry of an expression that has no operands."""
        match terminal:
            case classes.Zero():
                return self.number(0.0)
            case classes.RealValue():
                return self.number(float(terminal.value()))
            case classes.Identity() | classes.PermutationSymbol():
                return self.number(float(terminal[entry]))
        return self.leaf(terminal, entry)
