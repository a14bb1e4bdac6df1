"""A kernel function's Fourier transform at any wave vectors, for the analysis of stability."""

import numpy as np
import scipy  # It loads scipy.fft, which is slow to import, only when that is first used.

from . import splines
from .kernel_function import KernelFunction
from .spectrum import spread_kernel

_INTERVALS = {1: 2048, 2: 128, 3: 32}
"""By dimension, the intervals of the grid within the kernel's reach."""
_ORDER = 6
_LARGEST_ANGLE = np.pi / 2
"""Up to this wavenumber times the spacing, splines of that order alias a thousandth at most."""
_NOISE = 1e-8
"""A transform below this share of ∫|K| is the quadrature's error."""
_WAVES_AT_ONCE = 256


class KernelTransform:
    """The function ∫K(s) exp(ik·s) ds of the wave vector k.

    largest: by axis, the largest wavenumber for which it is known. Beyond that it is taken as 0.
    """

    def __init__(self, K: KernelFunction) -> None:
        intervals = _INTERVALS[len(K.reach)]
        count = 2 * (intervals + _ORDER)
        self._spacing = K.reach / intervals
        self._nodes = scipy.fft.fftfreq(count, 1 / count)
        self._spread = spread_kernel(K, K.reach, self._spacing, _ORDER, (count,) * len(K.reach))
        self.largest = _LARGEST_ANGLE / self._spacing

    def __call__(self, k: np.ndarray) -> np.ndarray:
        """Evaluate it at wave vectors (wave, axis)."""
        values = np.zeros(len(k), complex)
        known = np.flatnonzero((np.abs(k) <= self.largest).all(axis=1))
        for first in range(0, len(known), _WAVES_AT_ONCE):
            chosen = known[first : first + _WAVES_AT_ONCE]
            values[chosen] = self._sum(k[chosen] * self._spacing)
        noise = _NOISE * self._spread.magnitude
        real, imaginary = (np.where(np.abs(x) > noise, x, 0) for x in (values.real, values.imag))
        return real + 1j * imaginary

    def _sum(self, angles: np.ndarray) -> np.ndarray:
        """Sum over the grid's nodes one axis at a time, and divide by the splines' transform."""
        first, *others = np.exp(1j * angles.T[..., None] * self._nodes)
        sums = np.tensordot(first, self._spread.integrals, 1)
        for phases in others:
            sums = np.einsum("wn,wn...->w...", phases, sums)
        return sums / splines.transform(angles, _ORDER).prod(axis=1)
