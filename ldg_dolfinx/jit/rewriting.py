"""Finding and replacing the inputs of UFL expressions."""

from collections.abc import Sequence
from dataclasses import dataclass

from ufl.classes import Coefficient, Constant, FacetNormal, SpatialCoordinate, Variable
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ..symbolic import Expr, is_parameter


@dataclass(frozen=True)
class Inputs:
    """Each kind is in order of creation, so that signatures do not depend on values."""

    parameters: dict[Expr, float]
    constants: list[Expr]
    functions: list[Expr]
    coordinates: list[Expr]
    normals: list[Expr]
    nodes: list[Expr]


def find_inputs(expressions: Sequence[Expr]) -> Inputs:
    seen: set[Expr] = set()
    nodes = [node for e in expressions for node in unique_pre_traversal(e, seen)]
    nodes = list(dict.fromkeys(nodes))

    def of_type(kind: type) -> list[Expr]:
        return [node for node in nodes if isinstance(node, kind)]

    numbers = sorted(filter(is_parameter, nodes), key=lambda node: node.label().count())
    return Inputs(
        parameters={node: float(node.expression()) for node in numbers},
        constants=sorted(of_type(Constant), key=Constant.count),
        functions=sorted(of_type(Coefficient), key=Coefficient.count),
        coordinates=of_type(SpatialCoordinate),
        normals=of_type(FacetNormal),
        nodes=nodes,
    )


def substitute(expression: Expr, replacements: dict[Expr, Expr], *, strip: bool = False) -> Expr:
    """Replace nodes. `strip` also unwraps variables, whose labels would spoil a signature."""

    def rebuild(node: Expr, *operands: Expr) -> Expr:
        if node in replacements:
            return replacements[node]
        if strip and isinstance(node, Variable):
            return operands[0]
        if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            return node
        return node._ufl_expr_reconstruct_(*operands)

    return map_expr_dag(rebuild, expression)
