"""Points in packs of cells, with one cell in each lane of a vector."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from ...formulas.compiling.native import lanes
from .points import Changing, Points


class PackedPoints:
    """The `points`, whose cells fill whole packs. Packed arrays end in an axis of lanes.

    As places for a kernel, a pack is one cell whose points are (point, lane).
    """

    def __init__(self, points: Points) -> None:
        self._points = points
        self._values: dict[fem.Function, np.ndarray] = {}

    @cached_property
    def x(self) -> np.ndarray:
        return self._for_kernels(self._points.positions())

    @property
    def normal(self) -> np.ndarray:
        return self._points.normal

    def values_of(self, function: fem.Function) -> np.ndarray:
        if function not in self._values:
            self._values[function] = self._for_kernels(self._points.evaluate(function))
        elif isinstance(function, Changing):
            self._values[function][:] = self._for_kernels(self._points.evaluate(function))
        return self._values[function]

    def _for_kernels(self, values: np.ndarray) -> np.ndarray:
        packs, (*shape, points) = len(values) // lanes(), values.shape[1:]
        return in_lanes(values).reshape(packs, *shape, points * lanes())


def in_packs(cells: np.ndarray) -> np.ndarray:
    """These cells as (pack, lane). Spare lanes repeat the last."""
    return np.append(cells, cells[-1:].repeat(-len(cells) % lanes())).reshape(-1, lanes())


def in_lanes(values: np.ndarray) -> np.ndarray:
    """Values (cell, …) of whole packs, as (pack, …, lane)."""
    packs, shape = len(values) // lanes(), values.shape[1:]
    packed = aligned_zeros(packs, *shape)
    packed[:] = np.moveaxis(values.reshape(packs, lanes(), *shape), 1, -1)
    return packed


def aligned_zeros(*shape: int) -> np.ndarray:
    """An array with a last axis of lanes, none of whose vectors straddles two cache lines."""
    store = np.zeros((np.prod(shape, dtype=int) + 1) * lanes())
    start = -(store.ctypes.data // store.itemsize) % lanes()
    return store[start : start - lanes()].reshape(*shape, lanes())
