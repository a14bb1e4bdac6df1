"""The contour of an image, as the zero set of a function that cells far larger than a pixel see."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...formulas.graphs.operations import Interval
from ...formulas.tables.table import Table
from .function import SpatialFunction

_MOST_SAMPLES = 2**22
"""The most points at which the distance is computed. A larger image is sampled more widely."""


class _DistanceRamp(NamedTuple):
    """What a Contour adds to the magnitude of its function.

    rise: the `jump` times the distance from the contour, which is counted in samples.
    jump: the function's usual change across its contour.
    """

    rise: Table
    jump: float


class Contour(SpatialFunction):
    """A function that has the sign of the given one, and grows with the distance from its zeros.

    A black-and-white image is flat everywhere but within a pixel of its contour. On its own it
    would seem to bend in any larger cell, and would show no way to the contour.

    The distance is computed at the first use, in the box whose corners are the `bounds` (2, axis).
    """

    def __init__(self, function: SpatialFunction, bounds: np.ndarray) -> None:
        super().__init__(function.node)
        self._box = bounds

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = super().__call__(x)
        return values + np.sign(values) * self._ramp.rise.at(*np.moveaxis(x, -1, 0))

    def bounds(self, low: np.ndarray, high: np.ndarray) -> Interval:
        lowest, highest = super().bounds(low, high)
        ranges = zip(np.moveaxis(low, -1, 0), np.moveaxis(high, -1, 0), strict=True)
        least_rise, largest_rise = self._ramp.rise.bounds(*ranges)
        return (
            lowest + np.where(lowest > 0, least_rise, -largest_rise),
            highest + np.where(highest < 0, -least_rise, largest_rise),
        )

    def roughness(self) -> float:
        return self._ramp.jump

    @cached_property
    def _ramp(self) -> _DistanceRamp:
        """Sample the function about once in each pixel, and find the distances from its zeros."""
        from scipy import ndimage  # slow to import

        lengths = np.ptp(self._box, axis=0)
        spacing = max(self.pixel(), (lengths.prod() / _MOST_SAMPLES) ** (1 / len(lengths)))
        counts = np.rint(lengths / spacing).astype(int).clip(2)
        axes = []
        for start, length, count in zip(self._box[0], lengths, counts, strict=True):
            # A row beyond each side lets the distance go on growing up to the box.
            shares = (np.arange(-1, count + 1) + 0.5) / count
            axes.append(start + shares * length)
        values = super().__call__(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))

        # These are the extremes among each sample and its direct neighbours.
        lowest = ndimage.minimum_filter(values, size=3)
        highest = ndimage.maximum_filter(values, size=3)
        is_at_contour = (lowest < 0) & (highest >= 0)
        if not is_at_contour.any():
            return _DistanceRamp(Table(axes, np.zeros(values.shape)), 0.0)
        jump = float(np.median((highest - lowest)[is_at_contour]))
        distances = ndimage.distance_transform_edt(
            ~is_at_contour, sampling=lengths / counts / spacing
        )
        return _DistanceRamp(Table(axes, jump * distances), jump)


def for_large_cells(surfaces: list[SpatialFunction], bounds: np.ndarray) -> list[SpatialFunction]:
    """Replace each surface that reads an image by its Contour."""
    return [Contour(surface, bounds) if surface.pixel() else surface for surface in surfaces]
