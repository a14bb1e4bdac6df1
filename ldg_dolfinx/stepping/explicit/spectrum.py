"""The fastest rate in the equations, which decides how many stages an explicit step needs."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ...base.parallel import total
from ...mesh.spaces.reductions import squares
from ...physics.discretization import Discretization
from .chebyshev import Chebyshev, Slope
from .compartments import joined, split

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

    def __init__(self, discretizations: Sequence[Discretization]) -> None:
        """The `discretizations` are the bulk's, and that of its surface if it has one."""
        self._comm = discretizations[0].basis.comm
        self._parts = [_Part(discretization, self._comm) for discretization in discretizations]

    def __call__(
        self, formula: Chebyshev, time: float, slope: Slope, sizes: Sequence[np.ndarray]
    ) -> float:
        """A likely upper bound at the moments of this `slope`, which is a flat vector.

        `sizes` has those of the species for each discretisation. The result is not finite if the
        rate is not. All ranks call it together.
        """
        weights = [part.weights / own**2 for part, own in zip(self._parts, sizes, strict=True)]
        direction = joined([part.noise(own) for part, own in zip(self._parts, sizes, strict=True)])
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

    def _norm(self, moments: np.ndarray, weights: Sequence[np.ndarray]) -> float:
        """The root of the weighted sum of squares, over all species and ranks."""
        by_part = split(moments, [part.shape for part in self._parts])
        on_this_rank = sum(squares(*pair).sum() for pair in zip(by_part, weights, strict=True))
        return float(np.sqrt(total(self._comm, on_this_rank)))


class _Part:
    """The noise and the norm on one mesh, for a sum over the ranks of `comm`.

    shape: that of the moments.
    weights: as (owned cell, species). With them, a sum of squared moments becomes the mean over the
        cells of the squared density.
    """

    def __init__(self, discretization: Discretization, comm: MPI.Comm) -> None:
        basis, N = discretization.basis, discretization.equations.size
        self.shape = basis.owned, N, basis.size
        # By cell, the first moment of the density 1.
        self._unit_moments = discretization.volumes * basis.constant
        copies = comm.size // basis.comm.size  # Each rank has the whole of a surface.
        cells = copies * basis.cell_map.size_global
        self.weights = np.outer(1 / self._unit_moments**2, np.ones(N)) / cells
        # The noise follows the mesh's own order of cells, so it is the same on any number of ranks.
        self._noise = np.random.default_rng(0).uniform(-1, 1, (_NOISE_PERIOD, N, basis.size))
        self._noise_rows = basis.mesh.topology.original_cell_index[: basis.owned] % _NOISE_PERIOD

    def noise(self, sizes: np.ndarray) -> np.ndarray:
        """Return the moments of random densities of these sizes."""
        return self._noise[self._noise_rows] * np.outer(self._unit_moments, sizes)[..., None]
