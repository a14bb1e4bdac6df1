"""Finding and replacing the inputs of UFL expressions."""

from collections.abc import Callable, Iterable, Mapping

from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import as_ufl
from ufl.classes import Coefficient, Constant, GeometricQuantity, Variable
from ufl.corealg.map_dag import map_expr_dag

from .symbolic import VARIABLES, Expr, is_parameter
from .symbols import SETTINGS, Clock, Unknown

type Identity = tuple[int, int]
"""The key of an input: its kind, and the count that UFL gave it when it was made."""

_PARAMETER, _CONSTANT, _FUNCTION = range(3)
"""The kinds of input, in the order in which they are sorted."""


def nodes_of(expressions: Iterable[Expr]) -> list[Expr]:
    """List each object in the expressions once, after its operands. A parameter is not entered."""
    nodes: dict[int, Expr] = {}
    stack = [(expression, False) for expression in expressions]
    while stack:
        node, has_operands_listed = stack.pop()
        if (
            has_operands_listed
            or not node.ufl_operands
            or (type(node) is Variable and is_parameter(node))
        ):
            nodes[id(node)] = node
        elif id(node) not in nodes:
            stack.append((node, True))
            stack += [(operand, False) for operand in node.ufl_operands]
    return list(nodes.values())


def identity(node: Expr) -> Identity | None:
    """The key of an input, or None for any other node. Keys sort by kind, and then by age.

    The *inputs* of an expression are its parameters, and the user's constants and functions.
    """
    if type(node) is Variable:
        return (_PARAMETER, node.label().count()) if is_parameter(node) else None
    if isinstance(node, Constant):
        is_argument = node is SETTINGS or node is VARIABLES or isinstance(node, Clock | Unknown)
        return None if is_argument else (_CONSTANT, node.count())
    if isinstance(node, Coefficient):
        return _FUNCTION, node.count()
    return None


def constants_of(*expressions: Expr) -> list[Expr]:
    """Find `VARIABLES` and the user's DOLFINx constants, whose values a callback may change."""
    nodes = nodes_of(map(as_ufl, expressions))
    return [node for node in nodes if isinstance(node, fem.Constant) or node is VARIABLES]


def inputs_of(nodes: Iterable[Expr]) -> dict[Identity, Expr]:
    """The inputs among these nodes by `identity`, in an order that their values do not affect."""
    inputs = {}
    for node in nodes:
        key = identity(node)
        if key is not None:
            inputs[key] = node
    return {key: inputs[key] for key in sorted(inputs)}


def on_mesh(expression: Expr, mesh: Mesh) -> Expr:
    """The expression with the position and the normal of this mesh, so that DOLFINx can take it."""
    geometry = [node for node in nodes_of([expression]) if isinstance(node, GeometricQuantity)]
    return substitute(expression, {node: type(node)(mesh) for node in geometry})


def substitute(
    expression: Expr,
    replacements: Mapping[Expr, Expr],
    unwrap: Callable[[Expr], bool] = lambda _: False,
) -> Expr:
    """Replace some nodes. Each UFL variable for which `unwrap` holds is replaced by its content."""

    def rebuild(node: Expr, *operands: Expr) -> Expr:
        if node in replacements:
            return replacements[node]
        if isinstance(node, Variable) and unwrap(node):
            return operands[0]
        if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            return node
        return node._ufl_expr_reconstruct_(*operands)

    return map_expr_dag(rebuild, expression)
