"""The entries of a UFL expression, each rebuilt from operations on single numbers."""

from ufl import as_ufl, classes

from ..scalars import Scalars
from ..symbolic import Expr, is_parameter
from .memory_read import TableLabel

_UFL_CLASSES = {ufl_class._ufl_handler_name_: ufl_class for ufl_class in classes.all_ufl_classes}


class Entries(Scalars[Expr]):
    """Translates each entry into a scalar UFL expression, which a subclass can rewrite on the way.

    Parameters and the interpolations of tables stay whole.
    """

    def number(self, value: float) -> Expr:
        return as_ufl(value)

    def operation(self, kind: str, *operands: Expr) -> Expr:
        return _UFL_CLASSES[kind](*operands)

    def variable(self, expression: Expr) -> Expr | None:
        is_interpolation = isinstance(expression.label(), TableLabel)
        return expression if is_parameter(expression) or is_interpolation else None

    def leaf(self, expression: Expr, entry: tuple[int, ...]) -> Expr:
        return expression[entry] if entry else expression
