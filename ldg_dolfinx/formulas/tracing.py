"""Recording users' functions once, and naming them by their structure.

Formulas that differ only in their parameters, their functions or their mesh have the same digest,
and so share all compiled code.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from .rewriting import identity, inputs_of, nodes_of, substitute
from .symbolic import VARIABLES, Expr, is_parameter
from .symbols import Clock, Unknown, unknowns

_COMMUTATIVE = classes.Sum, classes.Product, classes.Inner
"""UFL orders their operands by the parameters' values."""


class Signature(NamedTuple):
    """`inputs` are the parameters, constants and functions that the `digest` only numbers."""

    digest: str
    inputs: dict[tuple[int, int], Expr]


class Formula:
    """The expression `build(*states)`, for states of these lengths. Call it with any others."""

    def __init__(self, build: Callable[..., Expr], *lengths: int) -> None:
        self._states = [unknowns(side, length) for side, length in enumerate(lengths)]
        self.expression = ufl.as_ufl(build(*map(list, self._states)))

    def __call__(self, *states: Sequence[Expr]) -> Expr:
        if not states:
            return self.expression
        replacements = {
            unknown: ufl.as_ufl(state[unknown.index])
            for own, state in zip(self._states, states, strict=True)
            for unknown in own
        }
        return substitute(self._differentiated, replacements, _is_spent)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.expression.ufl_shape

    def like(self, expression: Expr) -> "Formula":
        """Another one of the same states, from an expression that is made of this one's parts."""
        return Formula(lambda *_: expression, *map(len, self._states))

    @cached_property
    def signature(self) -> Signature:
        return signature([self.expression])

    @cached_property
    def _differentiated(self) -> Expr:
        return expand_derivatives(self.expression)


def _is_spent(variable: Expr) -> bool:
    """One of the user's own would have the same label for different states."""
    return not (is_parameter(variable) or isinstance(variable.expression(), Clock))


def reads(expression: Expr) -> set[int]:
    """The entries of the state that a formula's expression holds."""
    return {n.index for n in nodes_of([ufl.as_ufl(expression)]) if isinstance(n, Unknown)}


def varies(expression: Expr) -> bool:
    """Whether it holds the time or a variable."""
    nodes = nodes_of([ufl.as_ufl(expression)])
    return any(isinstance(node, Clock) or node is VARIABLES for node in nodes)


def signature(expressions: Iterable[Expr], *facts: object) -> Signature:
    """Of the expressions, and of plain `facts` that go with them."""
    roots = [ufl.as_ufl(expression) for expression in expressions]
    nodes = nodes_of(roots)
    inputs = inputs_of(nodes)
    numbers = {key: number for number, key in enumerate(inputs)}
    labels = _ranks(node.count() for node in nodes if isinstance(node, classes.Label))
    lists = [node.indices() for node in nodes if type(node) is classes.MultiIndex]
    indices = _ranks(i.count() for own in lists for i in own if type(i) is classes.Index)

    def describe(node: Expr) -> object:
        if key := identity(node):
            return numbers[key], key[0], node.ufl_shape
        match node:
            case classes.MultiIndex():
                return [(indices[i.count()],) if type(i) is classes.Index else int(i) for i in node]
            case Unknown():
                return node.side, node.index
            case classes.Label():
                return labels[node.count()]
            case classes.ScalarValue():
                return node.value()
        return node.ufl_shape, [indices.get(count) for count in node.ufl_free_indices]

    digests: dict[int, bytes] = {}
    for node in nodes:
        if node.ufl_operands and not is_parameter(node):
            operands = [digests[id(operand)] for operand in node.ufl_operands]
            if isinstance(node, _COMMUTATIVE):
                operands.sort()
            text = node._ufl_handler_name_.encode() + b"".join(operands)
        else:
            text = f"{node._ufl_handler_name_} {describe(node)}".encode()
        digests[id(node)] = blake2b(text, digest_size=16).digest()
    whole = repr(facts).encode() + b"".join(digests[id(root)] for root in roots)
    return Signature(blake2b(whole, digest_size=16).hexdigest(), inputs)


def _ranks(counts: Iterable[int]) -> dict[int, int]:
    return {count: rank for rank, count in enumerate(sorted(set(counts)))}
