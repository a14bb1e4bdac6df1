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

from .rewriting import Identity, identity, inputs_of, nodes_of, substitute
from .symbolic import VARIABLES, Expr, gradients, is_parameter
from .symbols import Clock, Unknown, unknowns

_COMMUTATIVE = classes.Sum, classes.Product, classes.Inner
"""UFL orders the operands of these by the parameters' values, which a digest must not see."""


class Signature(NamedTuple):
    """The structure of some expressions, apart from the inputs that fill it.

    digest: a hash of the structure, in which each input appears only as its place in `inputs`.
    inputs: the parameters, constants and functions.
    """

    digest: str
    inputs: dict[Identity, Expr]


class Formula:
    """A function of some states, which has been called once with symbols and recorded.

    `expression` is `build(*states)`, where the states are lists of `Unknown` with these `lengths`.
    """

    def __init__(self, build: Callable[..., Expr], *lengths: int) -> None:
        self._states = [unknowns(side, length) for side, length in enumerate(lengths)]
        self.expression = ufl.as_ufl(build(*map(list, self._states)))

    def __call__(self, *states: Sequence[Expr]) -> Expr:
        """The expression with these states in place of the unknowns."""
        if not states:
            return self.expression
        replacements = {
            unknown: ufl.as_ufl(state[unknown.index])
            for symbols, state in zip(self._states, states, strict=True)
            for unknown in symbols
        }
        return substitute(self._differentiated, replacements, unwrap=_must_be_unwrapped)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.expression.ufl_shape

    def like(self, expression: Expr) -> "Formula":
        """Another formula of the same states, from an expression in this one's unknowns."""
        return Formula(lambda *_: expression, *map(len, self._states))

    @cached_property
    def signature(self) -> Signature:
        return signature([self.expression])

    @cached_property
    def _differentiated(self) -> Expr:
        """The expression with its derivatives worked out, so that it can do without variables."""
        return expand_derivatives(self.expression)


def _must_be_unwrapped(variable: Expr) -> bool:
    """Whether a UFL variable must give way to its content when states are substituted.

    One of the user's own must, since it would have the same label for different states.
    """
    return not (is_parameter(variable) or isinstance(variable.expression(), Clock))


def reads(expression: Expr) -> set[int]:
    """The indices of the state's entries that a formula's expression depends on."""
    nodes = nodes_of([ufl.as_ufl(expression)])
    return {node.index for node in nodes if isinstance(node, Unknown)}


def varies(expression: Expr) -> bool:
    """Whether an expression depends on the time or on the problem's variables."""
    nodes = nodes_of([ufl.as_ufl(expression)])
    return any(isinstance(node, Clock) or node is VARIABLES for node in nodes)


def depends_on_position(expression: Expr) -> bool:
    """Whether an expression has a coordinate, or a function on the mesh."""
    placed = classes.SpatialCoordinate | classes.Coefficient
    return any(isinstance(node, placed) for node in nodes_of([ufl.as_ufl(expression)]))


def derivative(law: Formula, index: int, count: int) -> Formula:
    """Differentiate a scalar formula of a state with so many entries, with respect to one."""
    if index not in reads(law.expression):
        return law.like(0)
    state = ufl.as_vector(unknowns(0, count))
    (slope,) = gradients(lambda variables: [law(variables)], state, [(0, index)])
    # Calling the formula takes out the UFL variables with respect to which it was differentiated.
    return law.like(law.like(expand_derivatives(slope))(unknowns(0, count)))


def is_linear(law: Formula, count: int) -> bool:
    """Whether a scalar formula has the same derivatives in all states, and no jump between any."""
    slopes = [derivative(law, j, count).expression for j in range(count)]
    tests = [node for node in nodes_of([law.expression]) if isinstance(node, classes.Condition)]
    return not any(map(reads, [*slopes, *tests]))


def signature(expressions: Iterable[Expr], *facts: object) -> Signature:
    """Hash the structure of the expressions, together with the `repr` of some plain `facts`."""
    roots = [ufl.as_ufl(expression) for expression in expressions]
    nodes = nodes_of(roots)
    inputs = inputs_of(nodes)
    describe = _LeafDescriber(nodes, inputs)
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
    text = repr(facts).encode() + b"".join(digests[id(root)] for root in roots)
    return Signature(blake2b(text, digest_size=16).hexdigest(), inputs)


class _LeafDescriber:
    """Describes the terminals and parameters among some nodes by plain values.

    UFL counts its inputs, labels and indices as they are made, so their counts differ between two
    copies of one formula. Each count is therefore replaced by its rank among these nodes.
    """

    def __init__(self, nodes: list[Expr], inputs: dict[Identity, Expr]) -> None:
        self._inputs = {key: rank for rank, key in enumerate(inputs)}
        self._labels = _ranks(node.count() for node in nodes if isinstance(node, classes.Label))
        indices = [i for node in nodes if type(node) is classes.MultiIndex for i in node.indices()]
        self._indices = _ranks(i.count() for i in indices if type(i) is classes.Index)

    def __call__(self, leaf: Expr) -> object:
        key = identity(leaf)
        if key is not None:
            kind, _ = key
            return self._inputs[key], kind, leaf.ufl_shape
        match leaf:
            case classes.MultiIndex():
                return [self._describe_index(index) for index in leaf]
            case Unknown():
                return leaf.side, leaf.index
            case classes.Label():
                return self._labels[leaf.count()]
            case classes.ScalarValue():
                return leaf.value()
        return leaf.ufl_shape, [self._indices.get(count) for count in leaf.ufl_free_indices]

    def _describe_index(self, index: Expr) -> object:
        """A fixed index is its value. A free one is its rank, in a tuple to tell the two apart."""
        return (self._indices[index.count()],) if type(index) is classes.Index else int(index)


def _ranks(counts: Iterable[int]) -> dict[int, int]:
    """Number the different counts from 0, in increasing order."""
    return {count: rank for rank, count in enumerate(sorted(set(counts)))}
