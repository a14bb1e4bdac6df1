"""UFL expressions compiled to a C loop over arbitrary points.

FFCx sees each input as a constant and writes the code for one point. Unlike a `fem.Expression`,
the result serves every degree, cell type and set of points, and needs no mesh.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import basix.ufl
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives
from ufl.algorithms.signature import compute_expression_signature
from ufl.classes import GeometricQuantity, Grad

from ..errors import InputError
from ..symbolic import Expr, flattened
from . import native
from .loop import Shape, compile_loop
from .rewriting import find_inputs, substitute

_NO_MESH = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))


class Places(Protocol):
    """Where a kernel is evaluated. Arrays have the shape (cells, *value shape, points)."""

    @property
    def x(self) -> np.ndarray: ...

    @property
    def normal(self) -> np.ndarray: ...

    def values_of(self, function: Any) -> np.ndarray: ...


def symbol(shape: Shape) -> Expr:
    """A stand-in for a value, with respect to which expressions can be differentiated."""
    return ufl.variable(ufl.Constant(_NO_MESH, shape))


class Kernel:
    """The expressions `build(*arguments)`, for arguments of the given shapes."""

    def __init__(self, build: Callable[..., Sequence[Expr]], *shapes: Shape) -> None:
        arguments = [symbol(shape) for shape in shapes]
        outputs = [ufl.as_ufl(output) for output in build(*arguments)]
        self._shapes = [output.ufl_shape for output in outputs]
        flat = expand_derivatives(flattened(outputs))
        inputs = find_inputs([flat])
        _check_pointwise(inputs.nodes, inputs.coordinates + inputs.normals)
        placeholders = [argument.expression() for argument in arguments]
        self.constants = [c for c in inputs.constants if c not in placeholders]
        self._inputs = inputs

        varying = placeholders + inputs.functions + inputs.coordinates + inputs.normals
        packed, size = _pack(flat, [*inputs.parameters, *self.constants, *varying])
        self.uniform = np.zeros(size)
        self.uniform[: len(inputs.parameters)] = list(inputs.parameters.values())
        self._uniform_address = native.address(self.uniform)
        vector = find_inputs([packed]).constants
        signature = compute_expression_signature(packed, {_NO_MESH: 0} | dict.fromkeys(vector, 0))
        read = [e.ufl_shape for e in varying]
        self._evaluate = compile_loop(packed, signature, read, self._shapes, size).evaluate
        self._evaluate.argtypes = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 2

    @property
    def address(self) -> int:
        """Of the loop, for C code that calls it with `uniform` and with `fields_at` its places."""
        return ctypes.cast(self._evaluate, ctypes.c_void_p).value or 0

    def reads(self, constant: Expr) -> bool:
        return any(mine is constant for mine in self.constants)

    def read_constants(self) -> None:
        start = len(self._inputs.parameters)
        for constant in self.constants:
            value = constant.value
            self.uniform[start : start + value.size] = value.ravel()
            start += value.size

    def fields_at(self, places: Places) -> list[np.ndarray]:
        """The inputs that follow the arguments."""
        return [
            *(places.values_of(function) for function in self._inputs.functions),
            *(places.x for _ in self._inputs.coordinates),
            *(places.normal for _ in self._inputs.normals),
        ]

    @property
    def needs_places(self) -> bool:
        return bool(self._inputs.functions or self._inputs.coordinates or self._inputs.normals)

    def __call__(self, places: Places | None, *arguments: np.ndarray) -> list[np.ndarray]:
        """The values of each expression. Arrays have the shape (cells, *value shape, points)."""
        arrays = list(arguments)
        if places is not None:
            arrays += self.fields_at(places)
        elif self.needs_places:
            raise InputError("This needs a model that does not depend on the position.")
        example = arrays[0] if arrays or places is None else places.x
        cells, points = len(example), example.shape[-1]

        arrays = [np.ascontiguousarray(array, dtype=float) for array in arrays]
        results = [np.empty((cells, *shape, points)) for shape in self._shapes]
        self.read_constants()
        addresses = [native.address(array) for array in arrays + results]
        pointers = (ctypes.c_void_p * len(addresses))(*addresses)
        self._evaluate(cells, points, self._uniform_address, pointers)
        return results

    def at(self, *arguments: ArrayLike) -> list[np.ndarray]:
        """The values for lists of arguments, where nothing depends on the position."""
        results = self(None, *(np.asarray(argument)[..., None] for argument in arguments))
        return [result[..., 0] for result in results]


def _check_pointwise(nodes: list[Expr], allowed: list[Expr]) -> None:
    for node in nodes:
        if isinstance(node, Grad | GeometricQuantity) and node not in allowed:
            raise InputError(
                f"Data and models cannot contain '{node}'. Interpolate it into a Function first."
            )


def _pack(expression: Expr, inputs: list[Expr]) -> tuple[Expr, int]:
    """Rewrite `expression` in the entries of one vector that holds all of `inputs` in turn."""
    sizes = [math.prod(item.ufl_shape) for item in inputs]
    vector = ufl.Constant(_NO_MESH, (max(sum(sizes), 1),))

    def block(indices: np.ndarray) -> Expr:
        return ufl.as_tensor(list(map(block, indices))) if indices.ndim else vector[int(indices)]

    replacements = {
        item: block(np.arange(end - size, end).reshape(item.ufl_shape))
        for item, size, end in zip(inputs, sizes, np.cumsum(sizes), strict=True)
    }
    return substitute(expression, replacements, strip=True), vector.ufl_shape[0]
