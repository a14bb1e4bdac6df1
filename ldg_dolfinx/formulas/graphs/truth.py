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
"""The resting values of a formula that only varies."""
_MOST_VALUES = 4096
"""A formula that may rest at more values gets the benefit of the doubt."""


def truth(name: str, test: Data, **arguments: Expr) -> Expr:
    """Convert a user's test to UFL that is 1 where it holds or is not 0, and 0 elsewhere."""
    value = evaluate(name, test, **arguments)
    if isinstance(value, bool):
        value = float(value)
    condition = value if isinstance(value, Condition) else nonzero(name, tensor(name, value, ()))
    return ufl.conditional(condition, 1, 0)


def nonzero(name: str, number: Expr) -> Expr:
    """The condition that a number is not 0.

    It raises for a formula like x − 0.5, which is not constant and yet would next to always hold.
    """
    (node,) = Graphs()(number)
    values = _resting_values(node)
    if values is not None:
        is_constant = len(values) == 1 and not np.isnan(values[0])
        if 0 not in values and not is_constant:
            raise InputError(
                f"{name} must be a test, but is a number that is next to never 0, so it would "
                "always hold. Write a comparison, with < or >."
            )
    return ufl.ne(number, 0)


def _resting_values(root: Node) -> np.ndarray | None:
    """The values that a formula may keep over a region or a time, or None if they may be any.

    NaN among them says that it may also vary.
    """
    resting: dict[Node, np.ndarray] = {}
    for node in walk([root], lambda part: not part.is_test and part.kind != "table"):
        values: np.ndarray | None
        if node.is_test:
            values = np.array([0.0, 1.0])
        elif not node.operands or node.kind == "table":
            values = _resting_values_of_leaf(node)
        else:
            operands = [resting[operand] for operand in node.operands]
            values = _resting_values_of_operation(node.kind, operands)
        if values is None:
            return None
        resting[node] = np.unique(values)
    return resting[root]


def _resting_values_of_leaf(node: Node) -> np.ndarray | None:
    """As `_resting_values`, for a table or a node without operands."""
    if node.kind == "number":
        return np.array([node.detail])
    if node.kind == "table":
        values = node.detail.values
        if node.detail.between == "nearest" or not np.ptp(values):
            return values
        return np.array([values.min(), values.max(), np.nan])
    is_function = node.depends == On.SPACE and isinstance(node.detail[0], Coefficient)
    if node.kind == "unknown" or is_function:
        return None
    # A density, or an integral of one, may well rest at 0.
    return np.r_[0.0, _VARIES] if node.depends == On.STATE else _VARIES


def _resting_values_of_operation(kind: str, operands: list[np.ndarray]) -> np.ndarray | None:
    """As `_resting_values`, for an operation whose operands have these."""
    if kind not in OPERATIONS or np.prod(list(map(len, operands))) > _MOST_VALUES:
        return None
    if kind in ("min_value", "max_value") and any(np.isnan(values).any() for values in operands):
        # An operand that varies may be clipped to any value of the other.
        return np.concatenate(operands)
    combinations = np.transpose(list(itertools.product(*operands)))
    with np.errstate(all="ignore"):
        results = OPERATIONS[kind].value(*combinations)
    # A factor of 0 makes the result 0, even if the other one varies.
    factors = {"product": operands, "division": operands[:1]}.get(kind, [])
    return np.r_[results, 0.0] if any(0 in values for values in factors) else results
