"""Turning what users write into UFL expressions of the right shape, and some algebra on those."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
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
_RESERVED_ARGUMENTS = ("x", "t", "n", "rho", "rho_out", "fields_out", "bulk", "surface")
"""An argument with one of these names means just that, and never stands for another."""
_LARGEST_FINITE = 1e300
"""`finite` takes anything larger for infinite."""


class Placeholder(ufl.Constant):
    """A UFL constant that has no value and no mesh, and so can stand beside terminals of any."""

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__(_NO_MESH, shape)

    def ufl_domain(self) -> None:
        return None

    def ufl_domains(self) -> tuple[()]:
        return ()


MOST_VARIABLES = 64
"""A problem may have so many variables. Each costs a linear solve for every Jacobian, so more
unknowns than these belong on a mesh."""
VARIABLES = Placeholder((MOST_VARIABLES,))
"""The problem's variables, in their order."""


def parameter(value: float) -> Expr:
    """A number that reaches compiled code at run time, so that changing it compiles nothing.

    It is a UFL variable, since UFL never folds one into its neighbours, and one needs no mesh.
    """
    return ufl.variable(ufl.as_ufl(float(value)))


def parameters(values: np.ndarray) -> list[Any]:
    """Nested lists of `parameter`, in the shape of `values`."""
    return [parameters(value) if np.ndim(value) else parameter(value) for value in values]


def is_parameter(expression: Expr) -> bool:
    """Whether the expression is a UFL variable that holds just a number."""
    return isinstance(expression, Variable) and isinstance(
        expression.ufl_operands[0], ScalarValue | Zero
    )


def evaluate(name: str, data: Data, **arguments: Expr) -> Any:
    """Call `data` with those of the `arguments` that it names, or return it if it is no function.

    `name` is what messages call the data.
    """
    if isinstance(data, ufl.core.expr.Expr) or not callable(data):
        return data
    wanted = _wanted_arguments(name, data, arguments)
    errors: list[Exception] = []
    for tried in _as_vectors_or_numbers(wanted):
        try:
            return data(**tried)
        except InputError:
            if not errors:
                raise
        except (TypeError, ValueError, IndexError, AttributeError, ArithmeticError) as error:
            errors.append(error)
    vectors = {key: v for key, v in arguments.items() if getattr(v, "ufl_shape", ())}
    sizes = ", ".join(f"{key}: {len(vector)}" for key, vector in vectors.items())
    raise InputError(
        f"{name} could not be written in UFL: {errors[0]}. Use UFL's functions (ufl.exp, "
        "ufl.conditional). Pick a vector's entries as in `lambda rho: rho[0] * (1 - rho[0])`, and "
        f"index within the arguments' lengths ({sizes})."
    ) from errors[0]


def _as_vectors_or_numbers(arguments: dict[str, Expr]) -> Iterator[dict[str, Expr]]:
    """Yield the arguments, and then each way to take vectors of one entry as single values.

    That lets `lambda u: u * (1 - u)` serve for one species, and `lambda x: ufl.cos(x)` on a line.
    """
    choices = [
        [value, value[0]] if getattr(value, "ufl_shape", ()) == (1,) else [value]
        for value in arguments.values()
    ]
    for values in itertools.product(*choices):
        yield dict(zip(arguments, values, strict=True))


def _wanted_arguments(name: str, function: Data, offered: dict[str, Expr]) -> dict[str, Expr]:
    """Match a user's function's arguments with those that are offered, by their names.

    Any function may name `variables`. Its first argument may have a name of the user's own, as in
    `lambda c: c[0]`, and then gets the first that is offered.
    """
    wanted = {}
    for position, (key, argument) in enumerate(inspect.signature(function).parameters.items()):
        if key in offered:
            wanted[key] = offered[key]
        elif key == "variables":
            wanted[key] = VARIABLES
        elif argument.default is not argument.empty:
            continue
        elif position == 0 and key not in _RESERVED_ARGUMENTS:
            wanted[key] = next(iter(offered.values()))
        else:
            raise InputError(f"{name} can depend on {', '.join(offered)}, but not on '{key}'.")
    return wanted


def tensor(name: str, data: Data, shape: tuple[int, ...], **arguments: Expr) -> Expr:
    """Convert `data` to a UFL expression of this shape. A single entry needs no brackets."""
    value = _as_expression(name, data, arguments)
    actual_shape = value.ufl_shape
    if actual_shape != shape and np.prod(actual_shape) == np.prod(shape) == 1:
        if actual_shape:
            value = value[(0,) * len(actual_shape)]
        for _ in shape:
            value = ufl.as_tensor([value])
    if value.ufl_shape != shape:
        raise InputError(f"{name} must be {_describe(shape)}, but is {_describe(actual_shape)}.")
    return value


def _as_expression(name: str, data: Data, arguments: dict[str, Expr]) -> Expr:
    """Convert `data` to a UFL expression of whatever shape it has. Numbers become parameters."""
    value = evaluate(name, data, **arguments)
    if isinstance(value, ufl.core.expr.Expr):
        return value
    if isinstance(value, list | tuple) or np.ndim(value):
        rows = [_as_expression(name, row, arguments) for row in value]
        if len({row.ufl_shape for row in rows}) != 1:
            raise InputError(f"{name} is empty or has rows of unequal length.")
        return ufl.as_tensor(rows)
    if isinstance(value, int | float | np.integer | np.floating) and np.isfinite(value):
        return parameter(float(value))
    raise InputError(f"{name} must hold finite numbers or UFL expressions, not {value!r}.")


def _describe(shape: tuple[int, ...]) -> str:
    """Put a shape into words for a message."""
    if not shape:
        return "a single value"
    if len(shape) == 1:
        return f"a list of {shape[0]}"
    return f"a {'×'.join(map(str, shape))} matrix"


def entries(vector: Expr) -> list[Expr]:
    """The entries of a UFL vector, as a list."""
    return [vector[i] for i in range(vector.ufl_shape[0])]


def flattened(expressions: Iterable[Expr]) -> Expr:
    """One UFL vector of the entries of all the expressions in turn, each row by row."""
    scalars = []
    for expression in map(ufl.as_ufl, expressions):
        for entry in np.ndindex(expression.ufl_shape):
            scalars.append(expression[entry] if entry else expression)
    return ufl.as_vector(scalars)


def gradients(
    function: Callable[[list[Expr]], Expr], at: Expr, pairs: Iterable[Sequence[int]]
) -> list[Expr]:
    """The derivatives ∂functionᵢ/∂atⱼ for some `pairs` (i, j).

    Differentiating the whole vector with `ufl.diff` would work out all entries of the Jacobian.
    """
    variables = [ufl.variable(entry) for entry in entries(at)]
    values = function(variables)
    return [ufl.diff(values[i], variables[j]) for i, j in pairs]


def grouped(matrix: Expr, group: int) -> Expr:
    """The matrix between the species, or only its diagonal if each `group` has just one species."""
    if group > 1:
        return matrix
    return ufl.as_vector([matrix[i, i] for i in range(matrix.ufl_shape[0])])


def finite(expression: Expr, entry: tuple[int, ...] = ()) -> Expr:
    """Replace by zero each entry that is not finite, such as the derivative of a root at 0.

    With some leading indices in `entry`, only that part of the expression is returned.
    """
    if len(entry) < len(expression.ufl_shape):
        rows = range(expression.ufl_shape[len(entry)])
        return ufl.as_tensor([finite(expression, (*entry, k)) for k in rows])
    scalar = expression[entry] if entry else expression
    if isinstance(scalar, Zero):
        return scalar
    return ufl.conditional(ufl.lt(abs(scalar), _LARGEST_FINITE), scalar, 0)


def product(left: Expr, right: Expr) -> Expr:
    """Multiply two matrices, leaving out the zero terms that UFL would keep and differentiate."""
    height, inner = left.ufl_shape
    width = right.ufl_shape[1]
    rows = []
    for i in range(height):
        factors = [left[i, k] for k in range(inner)]
        nonzero = [k for k in range(inner) if factors[k] != 0]
        rows.append([sum(factors[k] * right[k, j] for k in nonzero) for j in range(width)])
    return ufl.as_matrix(rows)


def diagonal(values: Iterable[Expr]) -> Expr:
    """The UFL matrix with these values on its diagonal, and zeros elsewhere."""
    values = list(values)
    indices = range(len(values))
    return ufl.as_matrix([[values[i] if i == j else 0 for j in indices] for i in indices])
