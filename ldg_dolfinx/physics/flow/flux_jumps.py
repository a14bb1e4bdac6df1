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
from ..scales.scales import Scales
from . import drift_forms as drift

_SAMPLED_SHARES = (0.2, 0.5, 0.9)
"""The velocity is compared in the states that have these shares of the species' sizes."""
_DEGREE = 4
"""Within a cell, a smooth velocity is near a polynomial of this degree."""
_MISFIT = 1e-3
"""The share of the velocity that this polynomial may miss. It misses far less of a resolved one."""
_FACE_JUMP = 1e-6
"""The velocity jumps at a face if its two sides differ by more than this share of it."""


class FluxJumps:
    """Finds the cells that hold or touch a jump of ωv.

    The jump may be the velocity's or the weight's, on a face or within a cell.
    """

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        self._discretization = discretization
        self._velocities = equations.kernel(_velocities, (equations.size,))
        self._diffusivities = equations.kernel(_diffusivities, (equations.size,))
        self._centres = basis.centres(basis.cells)
        self._nodes = reference.quadrature(basis.cell, 3 * _DEGREE)[0]
        legendre = basix.PolynomialType.legendre
        table = basix.tabulate_polynomials(legendre, basis.cell, _DEGREE, self._nodes)
        # This matrix takes the polynomial that fits best off the values at the nodes.
        self._to_misfit = np.eye(len(self._nodes)) - np.linalg.pinv(table) @ table

    def unresolved(self, U: np.ndarray, scales: Scales, instant: Instant) -> np.ndarray:
        """Say how far the viscous layer of a jump is thinner than its cell can show.

        The result is (owned cell, species), for the state with the moments U. It is 0 in cells
        without a jump. In the others it rises from 0 to 1 as the Péclet number of the length
        h/(p + 1) goes from 1 to 2. All ranks call it together.
        """
        discretization, basis = self._discretization, self._discretization.basis
        counts = self._count_jumps(scales, self._velocities.relevant(instant))
        has_jump = basis.sum_ghosts(counts) > 0
        if not has_jump.any():
            return np.zeros(has_jump.shape)
        means = basis.integrals(U) / discretization.volumes[:, None]
        (diffusivities,) = self._diffusivities(self._centres, means[..., None], at=instant)
        spacing = basis.diameters[: basis.owned, None] / (basis.degree + 1)
        speeds = discretization.drift_speeds(scales.density, instant)
        peclet = speeds * spacing / np.fmax(diffusivities[..., 0], 0)
        return has_jump * np.clip(np.nan_to_num(peclet) - 1, 0, 1)

    @keeps_last_result
    def _count_jumps(self, scales: Scales, instant: Instant) -> np.ndarray:
        """Count the jumps in cells and on this rank's faces, as (cell with ghosts, species)."""
        discretization = self._discretization
        equations, basis = discretization.equations, discretization.basis
        faces = discretization.faces
        counts = np.zeros((basis.local, equations.size))
        if not self._velocities.needs_places:
            return counts
        # Species that share a room may not fit into it with all of their sizes at once.
        sizes = scales.density / (equations.parts.shares @ scales.density).max(initial=1)

        for points in basis.batches(self._nodes):
            values = self._sample(points, sizes, instant)
            counts[points.cells] = _peaks(values @ self._to_misfit) > _MISFIT * _peaks(values)

        first = self._sample(faces.points(0), sizes, instant)
        second = self._sample(faces.points(1), sizes, instant)
        jumps = (_peaks(first - second) > _FACE_JUMP * _peaks(first)) & ~discretization.closed
        np.add.at(counts, faces.cells, jumps[:, None])
        return counts

    def _sample(self, points: Points, sizes: np.ndarray, instant: Instant) -> np.ndarray:
        """Evaluate ωv in a few states, as (cell, species, state and direction, point)."""
        ones = np.ones_like(points.x[:, :1])
        states = [share * sizes[:, None] * ones for share in _SAMPLED_SHARES]
        values = [self._velocities(points, rho, at=instant)[0] for rho in states]
        return np.concatenate(values, axis=2)


def _peaks(samples: np.ndarray) -> np.ndarray:
    """Return the largest magnitude of the samples, as (cell, species)."""
    return np.abs(samples).max(axis=(2, 3))


def _diffusivities(equations: Equations, rho: Expr) -> list[Expr]:
    """Build the kernel of the diagonal of ωA, with the medium's conductivity."""
    A = equations.stretch * equations.diffusion(entries(rho))
    return [ufl.as_vector([A[i, i] for i in range(equations.size)])]


def _velocities(equations: Equations, rho: Expr) -> list[Expr]:
    """Build the kernel of the drifts' ωv, as (species, direction)."""
    at_rest = ufl.zero(equations.space_dimension)
    drifts = {i: drift.velocity(equations, i, entries(rho)) for i in equations.drifts}
    return [ufl.as_tensor([drifts.get(i, at_rest) for i in range(equations.size)])]
