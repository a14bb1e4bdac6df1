"""Formulas that stand where a test is expected. A number counts as true if it is not 0."""

import itertools

import numpy as np
import ufl
from ufl.classes import Coefficient, Condition

from ...base.errors import InputError
from ..symbolic import Data, Expr, evaluate, tensor
from .graph import Graphs, Node, On, walk
from .operations import OPERATIONS

_VARIES = np.array([np.nan])
_MOST_VALUES = 4096
"""A formula that may rest at more values gets the benefit of the doubt."""


def truth(name: str, test: Data, **arguments: Expr) -> Expr:
    """1 where a condition holds or a number is not 0, and else 0."""
    value = evaluate(name, test, **arguments)
    if not isinstance(value, Condition):
        value = nonzero(name, tensor(name, float(value) if isinstance(value, bool) else value, ()))
    return ufl.conditional(value, 1, 0)


def nonzero(name: str, number: Expr) -> Expr:
    """The condition that it is not 0. It raises for one like x − 0.5, which would always hold."""
    (node,) = Graphs()(number)
    values = _resting_values(node)
    if values is not None and 0 not in values and (len(values) > 1 or np.isnan(values[0])):
        raise InputError(
            f"{name} must be a test, but is a number that is next to never 0, so it would always "
            "hold. Write a comparison, with < or >."
        )
    return ufl.ne(number, 0)


def _resting_values(root: Node) -> np.ndarray | None:
    """The values that a formula may keep over a region or a time, or None if they may be any.

    NaN among them says that it may also vary.
    """
    found: dict[Node, np.ndarray] = {}
    for node in walk([root], lambda part: not part.is_test and part.kind != "table"):
        if node.is_test:
            values = np.array([0.0, 1.0])
        elif not node.operands or node.kind == "table":
            if (own := _of_leaf(node)) is None:
                return None
            values = own
        else:
            operands = [found[operand] for operand in node.operands]
            if node.kind not in OPERATIONS or np.prod(list(map(len, operands))) > _MOST_VALUES:
                return None
            values = _of_operation(node.kind, operands)
        found[node] = np.unique(values)
    return found[root]


def _of_leaf(node: Node) -> np.ndarray | None:
    if node.kind == "number":
        return np.array([node.detail])
    if node.kind == "table":
        values = node.detail.values
        if node.detail.between == "nearest" or not np.ptp(values):
            return values
        return np.array([values.min(), values.max(), np.nan])
    if node.kind == "unknown" or (
        node.depends == On.SPACE and isinstance(node.detail[0], Coefficient)
    ):
        return None
    # A density, or an integral of one, may well rest at 0.
    return np.r_[0.0, _VARIES] if node.depends == On.STATE else _VARIES


def _of_operation(kind: str, operands: list[np.ndarray]) -> np.ndarray:
    if kind in ("min_value", "max_value") and any(np.isnan(own).any() for own in operands):
        return np.concatenate(operands)  # one that varies may be clipped to any of the others
    with np.errstate(all="ignore"):
        values = OPERATIONS[kind].value(*np.transpose(list(itertools.product(*operands))))
    # A factor of 0 makes the result 0, even if the other one varies.
    factors = {"product": operands, "division": operands[:1]}.get(kind, [])
    return np.r_[values, 0.0] if any(0 in own for own in factors) else values
