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
from ..compiling.memory_read import Read, Use, address_of
from ..symbolic import Expr, parameter
from . import outline

MOST_VALUES = 2**24


def check_size(count: int) -> None:
    if not 0 < count <= MOST_VALUES:
        raise InputError(f"It has {count} values, and a table holds 1 to {MOST_VALUES}.")


class Table:
    """`values` on the grid of one to three increasing `axes`.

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
        self.name, self.between = name, between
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
        # The search for an interval may look up to twice as far, and must find no smaller number.
        self._knots = [np.append(a[:-1], np.full(len(a), np.inf)) for a in self.axes]

    def __call__(self, *arguments: Expr) -> Expr:
        """A float if all arguments are numbers, else a UFL expression."""
        if len(arguments) != len(self.axes):
            raise InputError(f"The table '{self.name}' takes {len(self.axes)} argument(s).")
        if not any(isinstance(z, ufl.core.expr.Expr) for z in arguments):
            for axis, z in enumerate(arguments):
                if self.beyond(axis, np.array(z)):
                    raise InputError(self.complaint(axis, z))
            return float(self.at(*map(np.array, arguments)))
        given = [z if isinstance(z, ufl.core.expr.Expr) else parameter(z) for z in arguments]
        if any(z.ufl_shape for z in given):
            raise InputError(f"The table '{self.name}' takes single values, such as x[0].")
        return Variable(self._interpolation(given), Use(self, given))

    def beyond(self, axis: int, z: np.ndarray, slack: float = 1e-9) -> np.ndarray:
        """Whether `z` lies outside an axis by more than this share of its length."""
        first, last = self.axes[axis][[0, -1]]
        return np.maximum(first - z, z - last) > slack * (last - first)

    def complaint(self, axis: int, z: float) -> str:
        first, last = self.axes[axis][[0, -1]]
        return (
            f"The table '{self.name}' is needed at {z:.9g}, outside its range from {first:.9g} to "
            f"{last:.9g}."
        )

    def at(self, *arguments: np.ndarray) -> np.ndarray:
        """The values, which stay as they are beyond the ends of the axes."""
        inside = [np.clip(z, a[0], a[-1]) for z, a in zip(arguments, self.axes, strict=True)]
        if self.between == "nearest":
            pairs = zip(self._halfways, inside, strict=True)
            return self.values[*(halfway.searchsorted(z, "right") for halfway, z in pairs)]
        if len(inside) == 1:
            return np.interp(inside[0], self.axes[0], self.values)
        from scipy.interpolate import RegularGridInterpolator  # slow to import

        points = np.stack(np.broadcast_arrays(*inside), axis=-1)
        interpolate = RegularGridInterpolator(self.axes, self.values, bounds_error=False)
        return interpolate(points).reshape(points.shape[:-1])

    def bounds(self, *ranges: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Numbers that enclose the values on these boxes."""
        ends = np.broadcast_arrays(*itertools.chain(*ranges))
        lower, upper = ends[::2], ends[1::2]
        corners = [self.at(*z) for z in itertools.product(*zip(lower, upper, strict=True))]
        low, high = np.array(np.min(corners, axis=0)), np.array(np.max(corners, axis=0))
        tops = np.reshape(self.values.shape, (-1, *[1] * low.ndim)) - 1
        sides = list(zip(self.axes, lower, upper, strict=True))
        first = np.array([np.searchsorted(axis, z, "right") for axis, z, _ in sides])
        last = np.array([np.searchsorted(axis, z, "left") for axis, _, z in sides])
        first, last = (first - 1).clip(0, tops), last.clip(0, tops)
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=0), 1))).astype(int)
        for level in np.unique(levels[levels > 0]):
            chosen = levels == level
            blocks = zip(first[:, chosen] >> level, last[:, chosen] >> level, strict=True)
            found = np.array([self._pyramid[level][i] for i in itertools.product(*blocks)])
            low[chosen], high[chosen] = -found[..., 0].max(axis=0), found[..., 1].max(axis=0)
        return low, high

    def needed_for(self, *ranges: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
        """The parts of the axes and of the values that arguments in these ranges read."""
        parts = [
            slice(max(axis.searchsorted(low, "right") - 1, 0), axis.searchsorted(high) + 1)
            for axis, (low, high) in zip(self.axes, ranges, strict=True)
        ]
        return [*map(np.ndarray.__getitem__, self.axes, parts), self.values[*parts]]

    def steps(self, axis: int) -> np.ndarray:
        """The places on an axis at which the nearest value changes."""
        others = tuple(k for k in range(len(self.axes)) if k != axis)
        return self._halfways[axis][np.diff(self.values, axis=axis).any(axis=others)]

    @cached_property
    def _halfways(self) -> list[np.ndarray]:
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
        """At level k, the largest −value and value in blocks of 2^k points along each axis."""
        levels = [np.stack([-self.values, self.values], axis=-1)]
        while max(levels[-1].shape[:-1]) > 1:
            blocks = levels[-1]
            for axis, size in enumerate(blocks.shape[:-1]):
                blocks = np.maximum.reduceat(blocks, np.arange(0, size, 2), axis)
            levels.append(blocks)
        return levels

    def _interpolation(self, arguments: list[Expr]) -> Expr:
        start, shares = address_of(self.values), []
        for axis, knots, z, stride in zip(
            self.axes, self._knots, arguments, self.values.strides, strict=True
        ):
            inside = ufl.min_value(ufl.max_value(z, parameter(axis[0])), parameter(axis[-1]))
            index, search = _interval(knots, inside), address_of(axis)
            left, right = (Read(search + 8 * (index + k)) for k in (0, 1))
            share = (inside - left) / (right - left)
            if self.between == "nearest":
                share = ufl.conditional(ufl.lt(inside, (left + right) / 2), 0, 1)
            shares.append((share, parameter(stride)))
            start += shares[-1][1] * index

        def blend(address: Expr, remaining: list[tuple[Expr, Expr]]) -> Expr:
            if not remaining:
                return Read(address)
            (share, stride), *others = remaining
            return (1 - share) * blend(address, others) + share * blend(address + stride, others)

        return blend(start, shares)


def _interval(knots: np.ndarray, z: Expr) -> Expr:
    """The index of the last knot up to z, by a binary search that is written out."""
    start, index = address_of(knots), parameter(0)
    for bit in reversed(range(math.ceil(math.log2(len(knots) // 2)))):
        reached = ufl.ge(z, Read(start + 8 * (index + 2**bit)))
        index += ufl.conditional(reached, 2.0**bit, 0.0)
    return index
