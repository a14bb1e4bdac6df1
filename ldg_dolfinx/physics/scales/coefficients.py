"""Sampling A and f all over the mesh, for states that are the same everywhere."""

import numpy as np

from ...base.errors import concerning
from ...base.parallel import collective
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...mesh.spaces.points import Points, require
from ..discretization import Discretization
from ..equations.equations import Equations

_HARDLY = 1e-6
"""A species hardly diffuses where its diffusivity is below this share of the cell's largest."""


class CoefficientSampler:
    """Evaluates the model at the quadrature's points. A `state` has a density for each species.

    A stands for the diffusion matrix times the medium's weight and its mean conductivity.
    """

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        self._discretization = discretization
        self._basis = basis
        self._kernel = equations.kernel(_coefficients, (equations.size,))
        self._batches = list(basis.batches(*basis.rule))

    def check(self, state: np.ndarray) -> None:
        """Raise if A, f or the source is not a number at t = 0. All ranks call it together."""
        start = self._discretization.initial_instant
        with collective(self._basis.comm):
            for points in self._batches:
                A, _, f = self._at(points, state, start)
                require(np.isfinite(A), points, "The diffusion matrix is not finite")
                require(np.isfinite(f), points, "The reaction is not finite")
                with concerning("source"):
                    ones = np.ones_like(self._basis.weights[points.cells])
                    (source,) = self._discretization.load(points, ones, at=start)
                    require(~np.isnan(source), points, "The source is not a number")

    def mean_magnitudes(self, states: np.ndarray, instant: Instant) -> np.ndarray:
        """Average |A| and |∂f/∂ρ| over each cell's points, as (2, state, owned cell, i, j).

        If nothing depends on the position, one cell stands for all. What is not finite becomes 0.
        """
        count, N = states.shape
        if self._kernel.needs_places:
            means = np.empty((2, count, self._basis.owned, N, N))
            for points in self._batches:
                for k, state in enumerate(states):
                    A, tangent, _ = self._at(points, state, instant)
                    means[:, k, points.cells] = np.abs([A, tangent]).mean(axis=-1)
        else:
            # The kernel takes each state as a cell with a single point.
            A, tangent, _ = self._kernel(None, states[..., None], at=instant)
            means = np.abs([A, tangent]).reshape(2, count, 1, N, N)
        return np.where(np.isfinite(means), means, 0)

    def cut_cells(self, state: np.ndarray, instant: Instant) -> np.ndarray:
        """Say where a species diffuses in only a part of a cell, as (owned cell, species)."""
        is_cut = np.zeros((self._basis.owned, len(state)), bool)
        if not self._kernel.needs_places:
            return is_cut
        for points in self._batches:
            A, _, _ = self._at(points, state, instant)
            diagonal = np.abs(A.diagonal(axis1=1, axis2=2))  # (cell, point, species)
            is_cut[points.cells] = diagonal.min(axis=1) < _HARDLY * diagonal.max(axis=1)
        return is_cut

    def _at(self, points: Points, state: np.ndarray, instant: Instant) -> list[np.ndarray]:
        """Return A, ∂f/∂ρ and f at a batch of points, each as (cell, *its shape, point)."""
        ones = np.ones_like(self._basis.weights[points.cells, None])
        return self._kernel(points, state[:, None] * ones, at=instant)


def _coefficients(equations: Equations, rho: Expr) -> list[Expr]:
    """Build the kernel of A, ∂f/∂ρ and f."""
    return [
        equations.stretch * equations.diffusion(rho),
        equations.tangent(equations.f, rho),
        equations.f(rho),
    ]
