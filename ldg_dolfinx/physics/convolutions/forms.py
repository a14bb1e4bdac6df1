"""A problem's convolutions in UFL."""

import ufl

from ...base.errors import InputError, concerning
from ...formulas.rewriting import constants_of
from ...formulas.symbolic import Data, Expr, tensor
from ...formulas.tracing import Formula, depends_on_position
from ..problem import Problem


class Convolutions:
    """The traced operands of a problem's convolutions, of which there may be none.

    rows: their indices among the components.
    operands: by convolution, g as a formula of the species.
    """

    def __init__(self, problem: Problem, x: Expr, t: Expr) -> None:
        model = problem.model
        first = model.size + len(problem.fields)
        self.rows = list(range(first, len(problem.names)))

        def operand(data: Data) -> Formula:
            def build(rho: list[Expr]) -> Expr:
                users = model.origins.to_user(ufl.as_vector(rho))
                return tensor("The operand `of`", data, (), rho=users, x=x, t=t)

            return Formula(build, model.size)

        self.operands = []
        for number, convolution in enumerate(problem.convolutions, 1):
            with concerning(f"convolution[{number}].of"):
                self.operands.append(operand(convolution.of))


def trace_kernel_function(data: Data, dimension: int) -> Formula:
    """Trace a kernel function, as a formula of the components of x′ − x."""

    def build(components: list[Expr]) -> Expr:
        distance = ufl.sqrt(sum(component**2 for component in components))
        return tensor("The kernel", data, (), r=distance, d=ufl.as_vector(components))

    formula = Formula(build, dimension)
    if depends_on_position(formula.expression) or constants_of(formula.expression):
        raise InputError(
            "A kernel can depend only on x′ − x. Put any factor that depends on the position or "
            "the time into `of`, or into the formula that uses the convolution."
        )
    return formula
