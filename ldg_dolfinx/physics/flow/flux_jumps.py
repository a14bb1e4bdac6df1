"""The cells at which the flux of a velocity of the densities jumps in space."""

import basix
import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...mesh.spaces import reference
from ...mesh.spaces.points import Points
from ..discretization import Discretization
from ..equations.equations import Equations
from ..medium.potential import JUMP
from ..scales.scales import Scales
from . import drift_forms as drift

_STATES = (0.2, 0.5, 0.9)
"""The shares of the sizes at which the velocity is compared."""
_DEGREE = 4
"""Within a cell, a smooth velocity is near a polynomial of this degree."""
_MISFIT = 1e-3
"""Of the velocity: what that polynomial may miss. It is far more than that of a resolved one."""


class FluxJumps:
    """The jump may be the velocity's or the weight's, on a face or within a cell."""

    def __init__(self, own: Discretization) -> None:
        self._own, basis = own, own.basis
        self._kernel = own.equations.kernel(_velocities, (own.equations.size,))
        self._diffusivities = own.equations.kernel(_diffusivities, (own.equations.size,))
        self._centres = basis.centres(basis.cells)
        self._nodes = reference.quadrature(basis.cell, 3 * _DEGREE)[0]
        kind = basix.PolynomialType.legendre
        table = basix.tabulate_polynomials(kind, basis.cell, _DEGREE, self._nodes)
        self._misfit = np.eye(len(self._nodes)) - np.linalg.pinv(table) @ table

    def unresolved(self, U: np.ndarray, scales: Scales, instant: Instant) -> np.ndarray:
        """By owned cell and species, from 0 to 1: whether a jump's viscous layer is thinner than
        the cell can show, in the state with the moments U."""
        own, basis = self._own, self._own.basis
        jumps = basis.sum_ghosts(self._counts(scales, self._kernel.relevant(instant))) > 0
        if not jumps.any():
            return np.zeros(jumps.shape)
        means = basis.integrals(U) / own.volumes[:, None]
        (A,) = self._diffusivities(self._centres, means[..., None], at=instant)
        spacing = basis.diameters[: basis.owned, None] / (basis.degree + 1)
        peclet = own.drift_speeds(scales.density, instant) * spacing / np.fmax(A[..., 0], 0)
        return jumps * np.clip(np.nan_to_num(peclet) - 1, 0, 1)

    @keeps_last_result
    def _counts(self, scales: Scales, instant: Instant) -> np.ndarray:
        """By cell with ghosts and by species, the jumps in it and on this rank's faces of it."""
        own, basis, faces = self._own, self._own.basis, self._own.faces
        found = np.zeros((basis.local, own.equations.size))
        if not self._kernel.needs_places:
            return found
        sizes = scales.density / (own.equations.parts.shares @ scales.density).max(initial=1)

        def sample(points: Points) -> np.ndarray:
            """As (cell, species, state and direction, point)."""
            ones = np.ones_like(points.x[:, :1])
            states = [share * sizes[:, None] * ones for share in _STATES]
            return np.concatenate(
                [self._kernel(points, rho, at=instant)[0] for rho in states], axis=2
            )

        for points in basis.batches(self._nodes):
            values = sample(points)
            found[points.cells] = _peaks(values @ self._misfit) > _MISFIT * _peaks(values)
        first, second = (sample(faces.points(side)) for side in (0, 1))
        jumps = (_peaks(first - second) > JUMP * _peaks(first)) & ~own.closed
        np.add.at(found, faces.cells, jumps[:, None])
        return found


def _peaks(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(axis=(2, 3))


def _diffusivities(equations: Equations, rho: Expr) -> list[Expr]:
    A = equations.stretch * equations.diffusion(entries(rho))
    return [ufl.as_vector([A[i, i] for i in range(equations.size)])]


def _velocities(equations: Equations, rho: Expr) -> list[Expr]:
    still = ufl.zero(equations.dimension)
    moving = {i: drift.velocity(equations, i, entries(rho)) for i in equations.drifts}
    return [ufl.as_tensor([moving.get(i, still) for i in range(equations.size)])]
