"""The fastest rate in the equations, which decides how many stages an explicit step needs."""

import numpy as np

from ...base.parallel import total
from ...mesh.spaces.reductions import squares
from ...physics.discretization import Discretization
from .chebyshev import Chebyshev, Slope

POWER_ITERATIONS = 12
"""From noise, the power method reaches about nine tenths of the spectral radius in so many."""
_SAFETY = 1.2
"""This factor makes up for the rest, and for some growth of A before the next estimate."""
_DIFFERENCE = 1e-7
"""The increment of the finite differences, relative to the species' sizes. It is about the root of
the round-off."""
_NOISE_PERIOD = 1009
"""The noise repeats after so many cells. A prime keeps it from doing so along the rows of a box."""


class SpectralRadius:
    """It estimates the spectral radius of the rate's Jacobian.

    It uses the power method on differences of the rate, which needs no knowledge of its terms.
    """

    def __init__(self, discretization: Discretization) -> None:
        basis, N = discretization.basis, discretization.equations.size
        self._comm = basis.comm
        # By cell, the first moment of the density 1. With the weights, as (owned cell, species), a
        # sum of squared moments becomes the mean over the cells of the squared density.
        self._unit_moments = discretization.volumes * basis.constant
        self._weights = np.outer(1 / self._unit_moments**2, np.ones(N)) / basis.cell_map.size_global
        # The noise follows the mesh's own order of cells, so it is the same on any number of ranks.
        self._noise = np.random.default_rng(0).uniform(-1, 1, (_NOISE_PERIOD, N, basis.size))
        self._noise_rows = basis.mesh.topology.original_cell_index[: basis.owned] % _NOISE_PERIOD

    def __call__(self, formula: Chebyshev, time: float, slope: Slope, sizes: np.ndarray) -> float:
        """A likely upper bound at the moments of this `slope`, for species of these `sizes`.

        It is not finite if the rate is not. All ranks call it together.
        """
        weights = self._weights / sizes**2
        direction = self._noise[self._noise_rows] * np.outer(self._unit_moments, sizes)[..., None]
        # The rate itself shows a mode that is nearly unstable, however few cells it lives on.
        speed = self._norm(slope.rate, weights)
        if 0 < speed < np.inf:
            direction += self._norm(direction, weights) / speed * slope.rate
        length = self._norm(direction, weights)
        for _ in range(POWER_ITERATIONS):
            if not 0 < length < np.inf:
                break
            # The array holds first the moved moments, and then the difference of the rates.
            direction *= _DIFFERENCE / length
            direction += slope.U
            direction = formula.slope(time, direction).rate
            direction -= slope.rate
            length = self._norm(direction, weights)
        return _SAFETY * length / _DIFFERENCE

    def _norm(self, moments: np.ndarray, weights: np.ndarray) -> float:
        """The root of the weighted sum of squares, over all species and ranks."""
        return float(np.sqrt(total(self._comm, squares(moments, weights).sum())))
