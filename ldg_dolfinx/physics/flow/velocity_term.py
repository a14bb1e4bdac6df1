"""The term of a given velocity: −∫ωρv·∇λ in the cells, and the upwind flux on their faces."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...base.parallel import largest
from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.native import lanes
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries, gradients
from ...mesh.spaces.patches import Patches
from ..assembly.cells import CellQuadrature, Divergence
from ..assembly.faces import Densities, FaceFlux, FaceKernel
from ..assembly.timed import Timed
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.blocks import Blocks, as_pairs
from ..interfaces.term import FLOW, Iterate, Term
from ..scales.scales import Scales
from .velocity_forms import leaving, upwind

_DIVERGENCE_NOISE = 0.01
"""A divergence below this, in units of the top speed over the domain's length, counts as none.

It is taken for the error of the solver that has computed the flow.
"""


class _Velocity(NamedTuple):
    """The velocities at one instant.

    in_cells: ωv at the cells' packed places, as (pack, species, direction, point and lane).
    leaving: for each side of the faces, the volume that leaves it per area and time, as (face,
        species, point).
    """

    in_cells: np.ndarray
    leaving: list[np.ndarray]


class Flow(Term):
    """The term div(ωρv) of the species whose velocity does not depend on the densities."""

    account = FLOW
    replayable = True

    def __init__(
        self, discretization: Discretization, places: Patches, densities: Densities
    ) -> None:
        equations, basis = discretization.equations, discretization.basis
        faces, N = discretization.faces, equations.size
        self._discretization = discretization
        self._basis = basis
        self._places = places
        self._densities = densities
        self._points = basis.points(basis.cells)

        self._velocity_kernel = discretization.moving
        self._velocity = Timed(self._find_velocity, self._velocity_kernel)
        self.varies = self._velocity_kernel.varies

        # The flux of species i depends on the coordinate j.
        if densities.coupled:
            self._pairs = as_pairs([(i, j) for i in equations.velocities for j in range(N)])
        else:
            self._pairs = as_pairs([(i, i) for i in equations.velocities])
        self._face_flux = FaceFlux(discretization, faces, _face_fluxes, [densities], (N,), (N,))
        cell_fluxes = equations.kernel(
            _cell_fluxes, (N,), (N, equations.space_dimension), of=[densities]
        )
        self._divergence = Divergence(CellQuadrature(basis, N, places), cell_fluxes)

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> _Velocity:
        velocity = self._velocity.of(iterate)
        self._divergence.add_moments(iterate, ledger[FLOW], velocity.in_cells)
        self._face_flux.add_moments(iterate, ledger[FLOW], *velocity.leaving)
        return velocity

    def jacobian(self, iterate: Iterate, memo: _Velocity, blocks: Blocks) -> None:
        X = self._basis.at_points(iterate.X)
        (density_slopes,) = self._slopes(self._points, X, at=iterate.settings)
        velocities = self._unpacked(memo.in_cells)[:, self._pairs[:, 0]]
        self._divergence.add_jacobian(velocities * density_slopes[:, :, None], self._pairs, blocks)
        self._face_flux.add_jacobian(iterate, blocks, *memo.leaving)

    def rates(self, scales: Scales, instant: Instant) -> np.ndarray:
        return self._discretization.crossing(self._speeds(self._velocity.at(instant)))

    def forcing(self, iterate: Iterate, means: np.ndarray) -> np.ndarray:
        """Return the mass that a converging flow adds per time, as (owned cell, species)."""
        basis, context = self._basis, iterate.context
        velocity = self._velocity.at(context.instant)
        outflows = self._net_outflows(velocity, context.instant)
        top_speeds = largest(basis.comm, self._speeds(velocity).max(0, initial=0))
        noise = np.outer(basis.volumes, _DIVERGENCE_NOISE * top_speeds / context.scales.length)
        origins = self._discretization.equations.origins
        carried = origins.oriented_values(origins.values_to_user(means))
        return np.where(np.abs(outflows) > noise, -carried * outflows, 0)

    def blame(self, at_bound: bool) -> str:
        if not at_bound or len(self._discretization.equations.parts.room) == 0:
            return ""
        return (
            " The flow appears to compress the mixture beyond its bound: it converges, or runs "
            "into a wall that has no outflow. Else check the sources."
        )

    def _net_outflows(self, velocity: _Velocity, instant: Instant) -> np.ndarray:
        """Return the net volume that leaves each cell per time, as (owned cell, species)."""
        basis, faces = self._basis, self._discretization.faces
        N = self._discretization.equations.size
        outflows = np.zeros((basis.local, N))
        net = np.einsum("fiq,fq->fi", velocity.leaving[0] - velocity.leaving[1], faces.weights)
        np.add.at(outflows, faces.cells, np.stack([net, -net], axis=1))
        for wall in self._discretization.walls:
            points = basis.facet_points(wall.facets)
            (on_wall,) = self._velocity_kernel(points, at=instant)
            outwards = np.einsum("fikq,fkq->fiq", on_wall, points.normal)
            # The flow passes a wall with a value both ways, and one with an outflow only outwards.
            has_outflow = np.isin(range(N), wall.outflow)
            passing = has_outflow[:, None] * outwards.clip(0) + wall.fixed[:, None] * outwards
            np.add.at(outflows, points.cells, np.einsum("fiq,fq->fi", passing, points.weights))
        return basis.sum_ghosts(outflows)

    def _find_velocity(self, settings: np.ndarray) -> _Velocity:
        discretization = self._discretization
        points_per_face = discretization.faces.weights.shape[1]
        openness = np.repeat(1.0 - discretization.closed[..., None], points_per_face, axis=2)
        # A steady velocity is found once, so the geometry of the faces need not be kept for it.
        kernels = self._kept_leaving_kernels if self.varies else self._leaving_kernels()
        return _Velocity(
            in_cells=self._velocity_kernel(self._places, at=settings)[0],
            leaving=[kernel(settings, openness) for kernel in kernels],
        )

    def _leaving_kernels(self) -> list[FaceKernel]:
        """Make, for each side of the faces, the kernel of the volume that leaves it."""
        equations, faces = self._discretization.equations, self._discretization.faces
        kernel = equations.kernel(_leaving_rates, (equations.size,))
        return [FaceKernel(kernel, faces, side, equations.size, data=1) for side in (0, 1)]

    @cached_property
    def _kept_leaving_kernels(self) -> list[FaceKernel]:
        return self._leaving_kernels()

    @keeps_last_result
    def _speeds(self, velocity: _Velocity) -> np.ndarray:
        """Return ω|v|, averaged over each cell's points, as (owned cell, species)."""
        squares = np.einsum("cikq,cikq->ciq", velocity.in_cells, velocity.in_cells)
        return self._unpacked(np.sqrt(squares)).mean(axis=-1)

    def _unpacked(self, packed: np.ndarray) -> np.ndarray:
        """Turn (pack, …, point and lane) into (owned cell, …, point)."""
        points = self._basis.table.shape[1]
        return self._places.by_cell(packed.reshape(*packed.shape[:-1], points, lanes()))

    @cached_property
    def _slopes(self) -> Kernel:
        equations = self._discretization.equations
        return equations.kernel(
            _density_slopes, (equations.size,), of=[self._densities, self._pairs.tolist()]
        )


def _leaving_rates(equations: Equations, openness: Expr) -> list[Expr]:
    """Build the kernel of max(ωv·n, 0) by species. `openness` is 0 on a closed face, else 1."""
    rates = [openness[i] * leaving(v, equations.normal) for i, v in enumerate(equations.moving)]
    return [ufl.as_vector(rates)]


def _carried(
    equations: Equations, densities: Densities, X: list[Expr], potential: Expr
) -> list[Expr]:
    """Return the densities that the flow moves, for the scheme's coordinates X."""
    return [equations.origins.carried(i, r) for i, r in enumerate(densities.carried(X, potential))]


def _cell_fluxes(equations: Equations, densities: Densities, X: Expr, velocity: Expr) -> list[Expr]:
    """Build the kernel of ωρv, as (species, direction). The `velocity` is ωv in the same shape."""
    rho = _carried(equations, densities, entries(X), equations.potential)
    no_flux = ufl.zero(equations.space_dimension)
    fluxes = [
        rho[i] * velocity[i, :] if i in equations.velocities else no_flux
        for i in range(equations.size)
    ]
    return [ufl.as_tensor(fluxes)]


def _density_slopes(equations: Equations, densities: Densities, pairs: list, X: Expr) -> list[Expr]:
    """Build the kernel of ∂ρᵢ/∂Xⱼ, for the `pairs` of i and j."""
    return [ufl.as_vector(gradients(lambda X: densities.carried(X, equations.potential), X, pairs))]


def _face_fluxes(
    equations: Equations,
    densities: Densities,
    first: Expr,
    second: Expr,
    V: Expr,
    leaving_first: Expr,
    leaving_second: Expr,
) -> list[Expr]:
    """Return each species' flux from a face's first cell to its second, for a `FaceFlux`."""
    rho_first = _carried(equations, densities, first, V[0, :])
    rho_second = _carried(equations, densities, second, V[1, :])
    fluxes: list[Expr] = [0] * equations.size
    for i in equations.velocities:
        fluxes[i] = upwind([leaving_first[i], leaving_second[i]], [rho_first[i], rho_second[i]])
    return fluxes
