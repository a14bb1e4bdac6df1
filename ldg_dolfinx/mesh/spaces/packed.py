"""Arrays and points in packs of cells, for the processor's vector instructions.

A *pack* has as many cells as a vector has *lanes*, with one cell in each lane. The lanes are the
last axis of a packed array.
"""

from functools import cached_property

import numpy as np
from dolfinx import fem

from ...formulas.compiling.native import lanes
from .points import ChangingFunction, Points


class PackedPoints:
    """The `points` as places for a kernel. Their cells must fill whole packs.

    The kernel sees a pack as one cell, so the arrays are (pack, *value shape, point and lane).
    """

    def __init__(self, points: Points) -> None:
        self._points = points
        self._values: dict[fem.Function, np.ndarray] = {}

    @cached_property
    def x(self) -> np.ndarray:
        """The coordinates, as (pack, axis, point and lane)."""
        return self._for_kernels(self._points.positions())

    @property
    def normal(self) -> np.ndarray:
        """That of the `points`, which raise since they lie on no facet."""
        return self._points.normal

    def values_of(self, function: fem.Function) -> np.ndarray:
        """Return a function's values. They are kept, and renewed in place if it changes."""
        if function not in self._values:
            self._values[function] = self._for_kernels(self._points.evaluate(function))
        elif isinstance(function, ChangingFunction):
            self._values[function][:] = self._for_kernels(self._points.evaluate(function))
        return self._values[function]

    def _for_kernels(self, values: np.ndarray) -> np.ndarray:
        """Pack values (cell, …, point) as (pack, …, point and lane)."""
        cells, *value_shape, points = values.shape
        return in_lanes(values).reshape(cells // lanes(), *value_shape, points * lanes())


def in_packs(cells: np.ndarray) -> np.ndarray:
    """Arrange these cells as (pack, lane). Spare lanes repeat the last cell."""
    spare_lanes = -len(cells) % lanes()
    return np.append(cells, cells[-1:].repeat(spare_lanes)).reshape(-1, lanes())


def in_lanes(values: np.ndarray) -> np.ndarray:
    """Copy values (cell, …) of whole packs into an aligned array (pack, …, lane)."""
    packs = len(values) // lanes()
    value_shape = values.shape[1:]
    packed = aligned_zeros(packs, *value_shape)
    packed[:] = np.moveaxis(values.reshape(packs, lanes(), *value_shape), 1, -1)
    return packed


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return zeros (*shape, lane), none of whose vectors straddles two cache lines."""
    # With one vector to spare, the array can start at a multiple of a vector's size.
    store = np.zeros((np.prod(shape, dtype=int) + 1) * lanes())
    start = -(store.ctypes.data // store.itemsize) % lanes()
    return store[start : start - lanes()].reshape(*shape, lanes())
