"""Finding and replacing the inputs of UFL expressions."""

from collections.abc import Callable, Iterable, Mapping

from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import as_ufl
from ufl.classes import Coefficient, Constant, GeometricQuantity, Variable
from ufl.corealg.map_dag import map_expr_dag

from .symbolic import VARIABLES, Expr, is_parameter
from .symbols import SETTINGS, Clock, Unknown


def nodes_of(expressions: Iterable[Expr]) -> list[Expr]:
    """Each object once, after its operands. A parameter is not entered."""
    found: dict[int, Expr] = {}
    stack = [(expression, False) for expression in expressions]
    while stack:
        node, entered = stack.pop()
        if entered or not node.ufl_operands or (type(node) is Variable and is_parameter(node)):
            found[id(node)] = node
        elif id(node) not in found:
            stack.append((node, True))
            stack += [(operand, False) for operand in node.ufl_operands]
    return list(found.values())


def identity(node: Expr) -> tuple[int, int] | None:
    """A key that sorts by age, for a parameter or a user's constant or function. Else None."""
    if type(node) is Variable:
        return (0, node.ufl_operands[1].count()) if is_parameter(node) else None
    if isinstance(node, Constant):
        given_in_calls = node is SETTINGS or node is VARIABLES or isinstance(node, Clock | Unknown)
        return None if given_in_calls else (1, node.count())
    return (2, node.count()) if isinstance(node, Coefficient) else None


def constants_of(*expressions: Expr) -> list[Expr]:
    """The variables, and the user's own, whose values a callback may change."""
    nodes = nodes_of(map(as_ufl, expressions))
    return [node for node in nodes if isinstance(node, fem.Constant) or node is VARIABLES]


def inputs_of(nodes: Iterable[Expr]) -> dict[tuple[int, int], Expr]:
    """By `identity`, in an order that does not depend on their values."""
    found = {key: node for node in nodes if (key := identity(node))}
    return {key: found[key] for key in sorted(found)}


def on_mesh(expression: Expr, mesh: Mesh) -> Expr:
    """The expression with the position and the normal of this mesh, so that DOLFINx can take it."""
    geometry = [node for node in nodes_of([expression]) if isinstance(node, GeometricQuantity)]
    return substitute(expression, {node: type(node)(mesh) for node in geometry})


def substitute(
    expression: Expr,
    replacements: Mapping[Expr, Expr],
    unwrap: Callable[[Expr], bool] = lambda _: False,
) -> Expr:
    """Replace nodes, and the variables chosen by `unwrap` by their contents."""

    def rebuild(node: Expr, *operands: Expr) -> Expr:
        if node in replacements:
            return replacements[node]
        if isinstance(node, Variable) and unwrap(node):
            return operands[0]
        if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            return node
        return node._ufl_expr_reconstruct_(*operands)

    return map_expr_dag(rebuild, expression)
