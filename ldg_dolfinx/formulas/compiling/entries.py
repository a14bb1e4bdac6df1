"""The entries of a UFL expression, each rebuilt from operations on single numbers."""

from ufl import as_ufl, classes

from ..scalars import Scalars
from ..symbolic import Expr, is_parameter
from .memory_read import Use

_CLASSES = {kind._ufl_handler_name_: kind for kind in classes.all_ufl_classes}


class Entries(Scalars[Expr]):
    """Parameters and the interpolations of tables stay whole."""

    def number(self, value: float) -> Expr:
        return as_ufl(value)

    def operation(self, kind: str, *operands: Expr) -> Expr:
        return _CLASSES[kind](*operands)

    def variable(self, e: Expr) -> Expr | None:
        return e if is_parameter(e) or is_interpolation(e) else None

    def leaf(self, e: Expr, entry: tuple[int, ...]) -> Expr:
        return e[entry] if entry else e


def is_interpolation(e: Expr) -> bool:
    return type(e) is classes.Variable and isinstance(e.label(), Use)
