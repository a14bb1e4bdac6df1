"""Measured values on a grid, as a function for expressions."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import Variable

from ...base import validation
from ...base.errors import InputError
from ..compiling.memory_read import Read, TableLabel, address_of
from ..graphs.operations import Interval
from ..symbolic import Expr, parameter
from . import outline

_MOST_VALUES = 2**24
_RANGE_SLACK = 1e-9
"""By default, an argument may lie outside an axis by this share of its length."""
_BYTES_PER_DOUBLE = 8


def check_size(count: int) -> None:
    """Raise unless a table can hold so many values."""
    if not 0 < count <= _MOST_VALUES:
        raise InputError(f"It has {count} values, and a table holds 1 to {_MOST_VALUES}.")


class Table:
    """A function that is given by its `values` on the grid of one to three increasing `axes`.

    Call it with a UFL expression or a number for each axis: `feed(t)`, `seed(x[0], x[1])`.
    `between` them it is "linear", or has the "nearest" value. `name` appears in messages.
    """

    def __init__(
        self,
        axes: Sequence[ArrayLike],
        values: ArrayLike,
        *,
        name: str = "table",
        between: str = "linear",
    ) -> None:
        try:
            self.axes = [np.array(axis, dtype=float) for axis in axes]
            self.values = np.array(values, dtype=float, order="C")
        except (TypeError, ValueError):
            raise InputError(f"The axes and the values of '{name}' must be numbers.") from None
        validation.one_of("interpolation", between, ["linear", "nearest"])
        self.name = name
        self.between = between
        self._check_grid()
        self._knots = [_padded_knots(axis) for axis in self.axes]

    def _check_grid(self) -> None:
        """Raise unless the axes increase and fit the values, and all are finite."""
        name = self.name
        shapes = [axis.shape for axis in self.axes]
        if not 1 <= len(shapes) <= 3 or shapes != [(n,) for n in self.values.shape]:
            raise InputError(
                f"'{name}' needs a list of one to three axes that fit its values, which have the "
                f"shape {self.values.shape}: for a curve, Table([x], y)."
            )
        if not all(np.isfinite(array).all() for array in (*self.axes, self.values)):
            raise InputError(f"'{name}' holds values that are not finite.")
        if any(len(axis) < 2 or (np.diff(axis) <= 0).any() for axis in self.axes):
            raise InputError(f"Each axis of '{name}' must increase, over two points or more.")

    def __call__(self, *arguments: Expr) -> Expr:
        """Interpolate. It gives a float if all arguments are numbers, and else a UFL expression."""
        if len(arguments) != len(self.axes):
            raise InputError(f"The table '{self.name}' takes {len(self.axes)} argument(s).")
        if not any(isinstance(z, ufl.core.expr.Expr) for z in arguments):
            for axis, z in enumerate(arguments):
                if self.beyond(axis, np.array(z)):
                    raise InputError(self.complaint(axis, z))
            return float(self.at(*map(np.array, arguments)))
        scalars = [z if isinstance(z, ufl.core.expr.Expr) else parameter(z) for z in arguments]
        if any(z.ufl_shape for z in scalars):
            raise InputError(f"The table '{self.name}' takes single values, such as x[0].")
        return Variable(self._interpolation(scalars), TableLabel(self, scalars))

    def beyond(self, axis: int, z: np.ndarray, slack: float = _RANGE_SLACK) -> np.ndarray:
        """Whether `z` lies outside an axis by more than this share of its length."""
        first, last = self.axes[axis][[0, -1]]
        return np.maximum(first - z, z - last) > slack * (last - first)

    def complaint(self, axis: int, z: float) -> str:
        """A sentence that says that the table is needed at `z`, outside this axis."""
        first, last = self.axes[axis][[0, -1]]
        return (
            f"The table '{self.name}' is needed at {z:.9g}, outside its range from {first:.9g} to "
            f"{last:.9g}."
        )

    def at(self, *arguments: np.ndarray) -> np.ndarray:
        """Interpolate at arrays of arguments. Beyond the ends of an axis, the values stay."""
        inside = [np.clip(z, a[0], a[-1]) for z, a in zip(arguments, self.axes, strict=True)]
        if self.between == "nearest":
            pairs = zip(self._halfways, inside, strict=True)
            return self.values[*(halfway.searchsorted(z, "right") for halfway, z in pairs)]
        if len(inside) == 1:
            return np.interp(inside[0], self.axes[0], self.values)
        from scipy.interpolate import RegularGridInterpolator  # It is slow to import.

        points = np.stack(np.broadcast_arrays(*inside), axis=-1)
        interpolate = RegularGridInterpolator(self.axes, self.values, bounds_error=False)
        return interpolate(points).reshape(points.shape[:-1])

    def bounds(self, *ranges: Interval) -> Interval:
        """Intervals that enclose the values on some boxes, which have a range along each axis."""
        ends = np.broadcast_arrays(*itertools.chain(*ranges))
        lower, upper = ends[::2], ends[1::2]
        # A box within one cell of the grid has its extremes at its corners.
        at_corners = [self.at(*z) for z in itertools.product(*zip(lower, upper, strict=True))]
        low = np.array(np.min(at_corners, axis=0))
        high = np.array(np.max(at_corners, axis=0))
        # A larger one lies within two blocks along each axis, at some level of the pyramid.
        first, last = self._enclosing_indices(lower, upper)
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=0), 1))).astype(int)
        for level in np.unique(levels[levels > 0]):
            chosen = levels == level
            blocks = zip(first[:, chosen] >> level, last[:, chosen] >> level, strict=True)
            extremes = np.array([self._pyramid[level][i] for i in itertools.product(*blocks)])
            low[chosen] = -extremes[..., 0].max(axis=0)
            high[chosen] = extremes[..., 1].max(axis=0)
        return low, high

    def _enclosing_indices(
        self, lower: Sequence[np.ndarray], upper: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last point of the grid that some boxes read, each as (axis, *box)."""
        first = []
        last = []
        for axis, low, high in zip(self.axes, lower, upper, strict=True):
            first.append(np.clip(axis.searchsorted(low, "right") - 1, 0, len(axis) - 1))
            last.append(np.clip(axis.searchsorted(high, "left"), 0, len(axis) - 1))
        return np.array(first), np.array(last)

    def needed_for(self, *ranges: Interval) -> list[np.ndarray]:
        """The parts of the axes and of the values that arguments in one range per axis read."""
        lower, upper = zip(*ranges, strict=True)
        first, last = self._enclosing_indices(lower, upper)
        parts = [slice(start, end + 1) for start, end in zip(first, last, strict=True)]
        axes = [axis[part] for axis, part in zip(self.axes, parts, strict=True)]
        return [*axes, self.values[*parts]]

    def steps(self, axis: int) -> np.ndarray:
        """The places on an axis at which the nearest value changes."""
        others = tuple(k for k in range(len(self.axes)) if k != axis)
        return self._halfways[axis][np.diff(self.values, axis=axis).any(axis=others)]

    @cached_property
    def _halfways(self) -> list[np.ndarray]:
        """For each axis, the places halfway between its points."""
        return [(axis[1:] + axis[:-1]) / 2 for axis in self.axes]

    @cached_property
    def corners(self) -> np.ndarray:
        """The places where a curve bends. Its `steps` are not among them."""
        if self.between == "nearest":
            return np.zeros(0)
        return self.axes[0][outline.corners(self.axes[0], self.values)]

    @cached_property
    def denoised(self) -> "Table":
        """The polygon through the corners of a noisy curve, or else the table itself."""
        x, y = self.axes[0], self.values
        if y.ndim > 1 or self.between == "nearest" or not outline.is_noisy(x, y):
            return self
        return Table([self.corners], self.at(self.corners), name=self.name)

    @cached_property
    def _pyramid(self) -> list[np.ndarray]:
        """At level k, the largest −value and value in blocks of 2^k points along each axis.

        Each level is (*block, 2).
        """
        levels = [np.stack([-self.values, self.values], axis=-1)]
        while max(levels[-1].shape[:-1]) > 1:
            blocks = levels[-1]
            for axis, size in enumerate(blocks.shape[:-1]):
                blocks = np.maximum.reduceat(blocks, np.arange(0, size, 2), axis)
            levels.append(blocks)
        return levels

    def _interpolation(self, arguments: list[Expr]) -> Expr:
        """The interpolation in UFL, which reads the axes and the values from memory."""
        address = address_of(self.values)
        shares_and_strides = []
        for axis, knots, z, stride_bytes in zip(
            self.axes, self._knots, arguments, self.values.strides, strict=True
        ):
            inside = ufl.min_value(ufl.max_value(z, parameter(axis[0])), parameter(axis[-1]))
            index = _index_of_interval(knots, inside)
            axis_address = address_of(axis)
            left, right = (Read(axis_address + _BYTES_PER_DOUBLE * (index + k)) for k in (0, 1))
            if self.between == "nearest":
                share = ufl.conditional(ufl.lt(inside, (left + right) / 2), 0, 1)
            else:
                share = (inside - left) / (right - left)
            stride = parameter(stride_bytes)
            shares_and_strides.append((share, stride))
            address += stride * index
        return _blend(address, shares_and_strides)


def _blend(address: Expr, shares_and_strides: list[tuple[Expr, Expr]]) -> Expr:
    """Interpolate linearly along each axis in turn, in the cell whose first value is at `address`.

    Each axis has the share of the way to the next point, and the bytes to that point's value.
    """
    if not shares_and_strides:
        return Read(address)
    (share, stride), *others = shares_and_strides
    return (1 - share) * _blend(address, others) + share * _blend(address + stride, others)


def _padded_knots(axis: np.ndarray) -> np.ndarray:
    """The starts of an axis's intervals, followed by infinities.

    The search for an interval may look up to twice as far, and must find no smaller number there.
    """
    return np.append(axis[:-1], np.full(len(axis), np.inf))


def _index_of_interval(knots: np.ndarray, z: Expr) -> Expr:
    """The index of the last of the padded knots up to z, by a binary search that is written out."""
    address = address_of(knots)
    index = parameter(0)
    intervals = len(knots) // 2
    for bit in reversed(range(math.ceil(math.log2(intervals)))):
        is_reached = ufl.ge(z, Read(address + _BYTES_PER_DOUBLE * (index + 2**bit)))
        index += ufl.conditional(is_reached, 2.0**bit, 0.0)
    return index
