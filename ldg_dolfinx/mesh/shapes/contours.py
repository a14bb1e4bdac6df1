"""The contour of an image, as the zero set of a function that cells far larger than a pixel see."""

from functools import cached_property

import numpy as np

from ...formulas.graphs.operations import Interval
from ...formulas.tables.table import Table
from .function import Function

_MOST_SAMPLES = 2**22
"""Of the distance. An image with more pixels is sampled more widely."""


class Contour(Function):
    """It has the sign of the given `function`, and grows with the distance from its zeros.

    A black-and-white image is flat everywhere but within a pixel of its contour. On its own it
    would seem to bend in any larger cell, and would show no way to the contour.
    """

    def __init__(self, function: Function, bounds: np.ndarray) -> None:
        super().__init__(function.node)
        self._box = bounds

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = super().__call__(x)
        return values + np.sign(values) * self._rise[0].at(*np.moveaxis(x, -1, 0))

    def bounds(self, low: np.ndarray, high: np.ndarray) -> Interval:
        least, most = super().bounds(low, high)
        ranges = zip(np.moveaxis(low, -1, 0), np.moveaxis(high, -1, 0), strict=True)
        nearest, farthest = self._rise[0].bounds(*ranges)
        return (
            least + np.where(least > 0, nearest, -farthest),
            most + np.where(most < 0, -nearest, farthest),
        )

    def roughness(self) -> float:
        return self._rise[1]

    @cached_property
    def _rise(self) -> tuple[Table, float]:
        """What is added to the function's size, and the function's change across its contour."""
        from scipy import ndimage  # slow to import

        sides, d = np.ptp(self._box, axis=0), self._box.shape[1]
        width = max(self.pixel(), (sides.prod() / _MOST_SAMPLES) ** (1 / d))
        counts = np.rint(sides / width).astype(int).clip(2)
        # A row beyond each side lets the distance go on growing up to the box.
        shares = [(np.arange(-1, count + 1) + 0.5) / count for count in counts]
        axes = [
            low + own * side for low, own, side in zip(self._box[0], shares, sides, strict=True)
        ]
        values = super().__call__(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        lowest, highest = ndimage.minimum_filter(values, 3), ndimage.maximum_filter(values, 3)
        beside = (lowest < 0) & (highest >= 0)
        if not beside.any():
            return Table(axes, np.zeros(values.shape)), 0.0
        jump = float(np.median((highest - lowest)[beside]))
        pixels = ndimage.distance_transform_edt(~beside, sampling=sides / counts / width)
        return Table(axes, jump * pixels), jump


def for_large_cells(surfaces: list[Function], bounds: np.ndarray) -> list[Function]:
    return [Contour(surface, bounds) if surface.pixel() else surface for surface in surfaces]
