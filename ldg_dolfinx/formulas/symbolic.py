"""Turning what users write into UFL expressions of the right shape."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.classes import ScalarValue, Variable, Zero

from ..base.errors import InputError

type Expr = Any
"""A UFL expression, or a number."""

type Data = Any
"""Numbers, UFL expressions or nested lists of them, or a function that returns those."""

_NO_MESH = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))


class Given(ufl.Constant):
    """A constant of no mesh, which can stand beside the terminals of any."""

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__(_NO_MESH, shape)

    def ufl_domain(self) -> None:
        return None

    def ufl_domains(self) -> tuple[()]:
        return ()


MOST_VARIABLES = 64
"""Each costs a linear solve for every Jacobian. More belong on a mesh."""
VARIABLES = Given((MOST_VARIABLES,))
"""The problem's variables, in their order."""


def parameter(value: float) -> Expr:
    """A number that reaches compiled code at run time, so that changing it compiles nothing.

    UFL never folds a variable into its neighbours, and a variable needs no mesh.
    """
    return ufl.variable(ufl.as_ufl(float(value)))


def parameters(values: np.ndarray) -> list[Any]:
    """Nested lists of `parameter`, in the shape of `values`."""
    return [parameters(value) if np.ndim(value) else parameter(value) for value in values]


def is_parameter(expression: Expr) -> bool:
    return isinstance(expression, Variable) and isinstance(
        expression.ufl_operands[0], ScalarValue | Zero
    )


def evaluate(name: str, data: Data, **arguments: Expr) -> Any:
    """Call `data` with those of `arguments` that it names. A first other name gets the first.

    Any function may name `variables`.
    """
    if isinstance(data, ufl.core.expr.Expr) or not callable(data):
        return data
    values = {}
    for position, (key, spec) in enumerate(inspect.signature(data).parameters.items()):
        if key in arguments:
            values[key] = arguments[key]
        elif key == "variables":
            values[key] = VARIABLES
        elif spec.default is not spec.empty:
            continue
        elif position == 0 and key not in ("x", "t", "n", "rho", "rho_out", "fields_out"):
            values[key] = next(iter(arguments.values()))
        else:
            raise InputError(f"{name} can depend on {', '.join(arguments)}, but not on '{key}'.")
    try:
        return data(**values)
    except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
        if isinstance(error, InputError):
            raise
        vectors = {key: v for key, v in arguments.items() if getattr(v, "ufl_shape", ())}
        sizes = ", ".join(f"{key}: {len(v)}" for key, v in vectors.items())
        raise InputError(
            f"{name} could not be written in UFL: {error}. Use UFL's functions (ufl.exp, "
            f"ufl.conditional), and index within the arguments' lengths ({sizes})."
        ) from error


def tensor(name: str, data: Data, shape: tuple[int, ...], **arguments: Expr) -> Expr:
    """`data` as a UFL expression of this shape. A single entry needs no brackets."""
    value = _as_expression(name, data, arguments)
    found = value.ufl_shape
    if found != shape and np.prod(found) == np.prod(shape) == 1:
        value = value[(0,) * len(found)] if found else value
        for _ in shape:
            value = ufl.as_tensor([value])
    if value.ufl_shape != shape:
        raise InputError(f"{name} must be {_describe(shape)}, but is {_describe(found)}.")
    return value


def _as_expression(name: str, data: Data, arguments: dict[str, Expr]) -> Expr:
    value = evaluate(name, data, **arguments)
    if isinstance(value, ufl.core.expr.Expr):
        return value
    if isinstance(value, list | tuple) or np.ndim(value):
        entries = [_as_expression(name, entry, arguments) for entry in value]
        if len({entry.ufl_shape for entry in entries}) != 1:
            raise InputError(f"{name} is empty or has rows of unequal length.")
        return ufl.as_tensor(entries)
    if isinstance(value, int | float | np.integer | np.floating) and np.isfinite(value):
        return parameter(float(value))
    raise InputError(f"{name} must hold finite numbers or UFL expressions, not {value!r}.")


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"a list of {shape[0]}"
    return f"a {'×'.join(map(str, shape))} matrix" if shape else "a single value"


def entries(vector: Expr) -> list[Expr]:
    return [vector[i] for i in range(vector.ufl_shape[0])]


def flattened(expressions: Iterable[Expr]) -> Expr:
    """One vector of all their entries."""
    tensors = map(ufl.as_ufl, expressions)
    return ufl.as_vector([e[i] if i else e for e in tensors for i in np.ndindex(e.ufl_shape)])


def gradients(
    function: Callable[[list[Expr]], Expr], at: Expr, pairs: Iterable[Sequence[int]]
) -> list[Expr]:
    """The entries `pairs` of a vector function's Jacobian. `ufl.diff` would work on all."""
    variables = [ufl.variable(entry) for entry in entries(at)]
    values = function(variables)
    return [ufl.diff(values[i], variables[j]) for i, j in pairs]


def grouped(matrix: Expr, group: int) -> Expr:
    """For groups of one species, its diagonal."""
    return (
        matrix if group > 1 else ufl.as_vector([matrix[i, i] for i in range(matrix.ufl_shape[0])])
    )


def finite(expression: Expr, entry: tuple[int, ...] = ()) -> Expr:
    """Zero for what is not finite, such as the derivative of a root at 0."""
    if len(entry) < len(expression.ufl_shape):
        rows = range(expression.ufl_shape[len(entry)])
        return ufl.as_tensor([finite(expression, (*entry, k)) for k in rows])
    expression = expression[entry] if entry else expression
    if isinstance(expression, Zero):
        return expression
    return ufl.conditional(ufl.lt(abs(expression), 1e300), expression, 0)


def product(left: Expr, right: Expr) -> Expr:
    """Of two matrices, without the zero terms, which UFL's own would keep and differentiate."""
    (height, inner), width = left.ufl_shape, right.ufl_shape[1]
    rows = [[(k, a) for k in range(inner) if (a := left[i, k]) != 0] for i in range(height)]
    return ufl.as_matrix([[sum(a * right[k, j] for k, a in r) for j in range(width)] for r in rows])


def diagonal(values: Iterable[Expr]) -> Expr:
    values = list(values)
    size = range(len(values))
    return ufl.as_matrix([[values[i] if i == j else 0 for j in size] for i in size])
