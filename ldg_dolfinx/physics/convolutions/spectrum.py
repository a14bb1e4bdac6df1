"""The Fourier transform of a kernel function, from its integrals against B-splines."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.fft, which is slow to import, only when that is first used.

from . import splines
from .grid import Grid
from .kernel_function import KernelFunction
from .rays import quadrature

_TAPER = 8
"""A kernel that reaches across the domain is faded out over so many intervals beyond it. A jump
there would disturb the values at opposite walls."""
_TAILS = 12
"""The projection onto splines has tails that about halve in each interval. The grid is padded by so
many more intervals, so that they do not wrap around."""
UNRESOLVED = 0.25
"""A kernel is narrower than the grid if it passes this share of the grid's shortest wave."""


class Spread(NamedTuple):
    """A kernel's integrals against the splines of a periodic grid, whose node 0 is the origin.

    magnitude, negative: the integrals of |K| and of its negative part.
    """

    integrals: np.ndarray
    magnitude: float
    negative: float


def spread_kernel(
    K: KernelFunction, box: np.ndarray, spacing: np.ndarray, order: int, shape: tuple[int, ...]
) -> Spread:
    """Integrate K over |s| < `box`. Where that is beyond K's extents, K is faded out."""
    integrals = np.zeros(shape)
    magnitude = negative = 0.0
    margins = (box - K.extents)[:, None]
    for points in quadrature(K, box, spacing):
        beyond = (np.abs(points.offsets) - K.extents[:, None]).clip(0)
        fading = np.cos(np.pi / 2 * beyond / np.where(margins > 0, margins, np.inf)) ** 2
        weights = points.weights * fading.prod(axis=0)
        integrals += splines.spread(points.offsets / spacing[:, None], weights, order, shape)
        magnitude += points.magnitude
        negative += points.negative
    return Spread(integrals, magnitude, negative)


class Spectrum:
    """The convolution with one kernel function, between the splines of a grid.

    The operand is projected onto the splines, and each of its waves is multiplied by the kernel's
    transform. So it is symmetric for an even kernel, and conserves ∫K on a periodic mesh.

    padded_shape: that of the arrays that are transformed.
    local: the factor of a part of K that is left out, since it is narrower than the grid. That part
        acts as Dirac's delta does.
    magnitude: ∫|K|.
    steepness: the largest ratio of the result's gradient to the operand, for any wave, over ∫|K|.
    tail: the largest ratio of the result to the operand for the grid's shorter waves, over ∫|K|.
    is_positive: whether K is nowhere negative.
    fingerprint: two sums by which a resumed run recognises the kernel, each in a list.
    """

    def __init__(self, K: KernelFunction, grid: Grid) -> None:
        self._grid_shape = grid.shape
        spacing, order = grid.spacing, grid.order
        spans_domain = (K.reach >= K.extents) & ~grid.wraps
        box = K.reach + spans_domain * _TAPER * spacing
        padded = np.add(grid.shape, np.ceil(box / spacing).astype(int) + order + _TAILS)
        lengths = [scipy.fft.next_fast_len(int(length), real=True) for length in padded]
        self.padded_shape = tuple(np.where(grid.wraps, grid.shape, lengths).tolist())

        spread = spread_kernel(K, box, spacing, order, self.padded_shape)
        self.magnitude = spread.magnitude
        self.is_positive = not spread.negative
        irregular = np.cos(np.arange(spread.integrals.size) ** 1.5)
        self.fingerprint = [[float(irregular @ spread.integrals.ravel())], [spread.magnitude]]
        # Dividing by the result for Dirac's delta takes the splines' own transform out. Both are
        # periodic in the wavenumber, so the quotient's tails in space decay exponentially.
        origin = np.zeros((len(spacing), 1))
        of_delta = scipy.fft.rfftn(
            splines.spread(origin, np.ones(1), order, self.padded_shape)
        ).real
        # The conjugate makes it ∫K(s)g(x + s)ds, and not ∫K(s)g(x − s)ds.
        symbol = scipy.fft.rfftn(spread.integrals).conj() / of_delta
        at_shortest = float(symbol[tuple(count // 2 for count in self.padded_shape)].real)
        self.local = at_shortest if abs(at_shortest) > UNRESOLVED * self.magnitude else 0.0

        factors, squares = [], []
        for count, kept, width in zip(self.padded_shape, symbol.shape, spacing, strict=True):
            angles = 2 * np.pi * scipy.fft.fftfreq(count)[:kept]
            squares.append((angles / width) ** 2)
            factors.append(1 / (splines.gram_symbol(angles, order) * width))
        self._symbol = (symbol - self.local) * reduce(np.multiply.outer, factors)
        moduli = np.abs(symbol) / (self.magnitude or 1.0)
        wavenumbers = np.sqrt(reduce(np.add.outer, squares))
        self.steepness = float((wavenumbers * moduli).max())
        self.tail = float(moduli[wavenumbers > np.pi / 2 / spacing.max()].max(initial=0))

    def __call__(self, integrals: np.ndarray) -> np.ndarray:
        """Return the result's coefficients, from the operand's integrals against the splines."""
        transformed = scipy.fft.rfftn(integrals, self.padded_shape)
        transformed *= self._symbol
        padded = scipy.fft.irfftn(transformed, self.padded_shape, overwrite_x=True)
        return padded[tuple(map(slice, self._grid_shape))]
