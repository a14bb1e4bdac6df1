"""The fastest rate in the equations, which decides how many stages an explicit step needs."""

import numpy as np

from ...base.parallel import total
from ...mesh.spaces.reductions import squares
from ...physics.discretization import Discretization
from .chebyshev import Chebyshev, Slope

ITERATIONS = 12
"""From noise, the power method then reaches about nine tenths of the spectral radius."""
_SAFETY = 1.2
"""It makes up for the rest, and for some growth of A before the next estimate."""
_DIFFERENCE = 1e-7
"""Of the sizes: about the root of the round-off."""
_NOISE_PERIOD = 1009
"""Cells. It is a prime, so that the noise does not repeat along the rows of a box."""


class SpectralRadius:
    """By the power method on differences of the rate, which needs no knowledge of its terms."""

    def __init__(self, own: Discretization) -> None:
        basis, N = own.basis, own.equations.size
        self._comm, self._volumes = basis.comm, own.volumes * basis.constant
        self._weights = np.outer(1 / self._volumes**2, np.ones(N)) / basis.cell_map.size_global
        # It follows the mesh's own order of cells, so it is the same on any number of ranks.
        self._noise = np.random.default_rng(0).uniform(-1, 1, (_NOISE_PERIOD, N, basis.size))
        self._rows = basis.mesh.topology.original_cell_index[: basis.owned] % _NOISE_PERIOD

    def __call__(self, formula: Chebyshev, time: float, at: Slope, sizes: np.ndarray) -> float:
        """A likely upper bound, for species of these `sizes`."""
        direction = self._noise[self._rows] * np.outer(self._volumes, sizes)[..., None]
        weights = self._weights / sizes**2
        # The rate itself shows a mode that is nearly unstable, however few cells it lives on.
        if 0 < (speed := self._norm(at.rate, weights)) < np.inf:
            direction += self._norm(direction, weights) / speed * at.rate
        length = self._norm(direction, weights)
        for _ in range(ITERATIONS):
            if not 0 < length < np.inf:
                break
            direction *= _DIFFERENCE / length
            direction += at.U
            direction = formula.slope(time, direction).rate
            direction -= at.rate
            length = self._norm(direction, weights)
        return _SAFETY * length / _DIFFERENCE

    def _norm(self, moments: np.ndarray, weights: np.ndarray) -> float:
        return float(np.sqrt(total(self._comm, squares(moments, weights).sum())))
