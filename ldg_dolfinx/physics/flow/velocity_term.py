"""The flow's share of the loss: −∫ωρv·∇λ in the cells, and the upwind flux on their faces."""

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

SOLENOIDAL = 0.01
"""A smaller divergence, over the top speed and the domain's length, is a flow solver's error."""


class _Velocity(NamedTuple):
    """within: ωv at the cells' packed places, as (pack, species, direction, point and lane).
    leaving: for each side, the volume that leaves it, as (face, species, point).
    """

    within: np.ndarray
    leaving: list[np.ndarray]


class Flow(Term):
    account, replayable = FLOW, True

    def __init__(
        self, discretization: Discretization, places: Patches, densities: Densities
    ) -> None:
        self._discretization, self._places, self._densities = discretization, places, densities
        equations, faces = discretization.equations, discretization.faces
        self._basis, N = discretization.basis, equations.size
        basis, moved = self._basis, equations.velocities
        self._points, self._moving = basis.points(basis.cells), discretization.moving
        self.varies = self._moving.varies
        self._velocity = Timed(self._find_velocity, self._moving)
        self._pairs = as_pairs(
            [(i, j) for i in moved for j in (range(N) if densities.coupled else [i])]
        )
        self._flux = FaceFlux(discretization, faces, _upwind, [densities], (N,), (N,))
        within = equations.kernel(_values, (N,), (N, equations.dimension), of=[densities])
        self._divergence = Divergence(CellQuadrature(basis, N, places), within)

    def residual(self, point: Iterate, ledger: np.ndarray) -> _Velocity:
        velocity = self._velocity.of(point)
        self._divergence.add_moments(point, ledger[FLOW], velocity.within)
        self._flux.add_moments(point, ledger[FLOW], *velocity.leaving)
        return velocity

    def jacobian(self, point: Iterate, memo: _Velocity, blocks: Blocks) -> None:
        basis, rows = self._basis, self._pairs[:, 0]
        (slopes,) = self._slopes(self._points, basis.at_points(point.X), at=point.settings)
        carried = self._by_cell(memo.within)[:, rows] * slopes[:, :, None]
        self._divergence.add_jacobian(carried, self._pairs, blocks)
        self._flux.add_jacobian(point, blocks, *memo.leaving)

    def rates(self, scales: Scales, instant: Instant) -> np.ndarray:
        return self._discretization.crossing(self._speeds(self._velocity.at(instant)))

    def forcing(self, point: Iterate, means: np.ndarray) -> np.ndarray:
        """Where the flow converges."""
        basis, faces, instant = self._basis, self._discretization.faces, point.context.instant
        velocity = self._velocity.at(instant)
        net = np.einsum("fiq,fq->fi", velocity.leaving[0] - velocity.leaving[1], faces.weights)
        sums = np.zeros((basis.local, net.shape[1]))
        np.add.at(sums, faces.cells, np.stack([net, -net], axis=1))
        for wall in self._discretization.walls:
            points = basis.facet_points(wall.facets)
            across = np.einsum("fikq,fkq->fiq", self._moving(points, at=instant)[0], points.normal)
            opened = np.isin(range(net.shape[1]), wall.outflow)[:, None] * across.clip(0)
            passing = opened + wall.fixed[:, None] * across
            np.add.at(sums, points.cells, np.einsum("fiq,fq->fi", passing, points.weights))
        sums = basis.sum_ghosts(sums)
        fastest = largest(basis.comm, self._speeds(velocity).max(0, initial=0))
        noise = np.outer(basis.volumes, SOLENOIDAL * fastest / point.context.scales.length)
        origins = self._discretization.equations.origins
        return (
            -origins.oriented_values(origins.values_to_user(means)) * sums * (np.abs(sums) > noise)
        )

    def blame(self, at_bound: bool) -> str:
        return (
            " The flow appears to compress the mixture beyond its bound: it converges, or runs "
            "into a wall that has no outflow. Else check the sources."
        ) * (at_bound and len(self._discretization.equations.parts.room) > 0)

    def _find_velocity(self, settings: np.ndarray) -> _Velocity:
        own = self._discretization
        opened = np.repeat(1.0 - own.closed[..., None], own.faces.weights.shape[1], axis=2)
        # A steady velocity is found once, and the geometry of the faces is then let go.
        sides = self._kept_sides if self.varies else self._sides()
        return _Velocity(
            self._moving(self._places, at=settings)[0], [side(settings, opened) for side in sides]
        )

    def _sides(self) -> list[FaceKernel]:
        equations, faces = self._discretization.equations, self._discretization.faces
        N = equations.size
        kernel = equations.kernel(_leaving, (N,))
        return [FaceKernel(kernel, faces, side, N, data=1) for side in (0, 1)]

    @cached_property
    def _kept_sides(self) -> list[FaceKernel]:
        return self._sides()

    @keeps_last_result
    def _speeds(self, velocity: _Velocity) -> np.ndarray:
        """ω|v| by cell and species."""
        squares = np.einsum("cikq,cikq->ciq", velocity.within, velocity.within)
        return self._by_cell(np.sqrt(squares)).mean(axis=-1)

    def _by_cell(self, packed: np.ndarray) -> np.ndarray:
        points = self._basis.table.shape[1]
        return self._places.by_cell(packed.reshape(*packed.shape[:-1], points, lanes()))

    @cached_property
    def _slopes(self) -> Kernel:
        equations = self._discretization.equations
        return equations.kernel(
            _slopes, (equations.size,), of=[self._densities, self._pairs.tolist()]
        )


def _leaving(equations: Equations, opened: Expr) -> list[Expr]:
    rates = [opened[i] * leaving(v, equations.normal) for i, v in enumerate(equations.moving)]
    return [ufl.as_vector(rates)]


def _carried(
    equations: Equations, densities: Densities, X: list[Expr], potential: Expr
) -> list[Expr]:
    own = densities.carried(X, potential)
    return [equations.origins.carried(i, rho) for i, rho in enumerate(own)]


def _values(equations: Equations, densities: Densities, X: Expr, velocity: Expr) -> list[Expr]:
    rho, still = (
        _carried(equations, densities, entries(X), equations.potential),
        ufl.zero(equations.dimension),
    )
    fluxes = [
        rho[i] * velocity[i, :] if i in equations.velocities else still
        for i in range(equations.size)
    ]
    return [ufl.as_tensor(fluxes)]


def _slopes(equations: Equations, densities: Densities, pairs: list, X: Expr) -> list[Expr]:
    return [ufl.as_vector(gradients(lambda X: densities.carried(X, equations.potential), X, pairs))]


def _upwind(
    equations: Equations, densities: Densities, first: Expr, second: Expr, V: Expr, *rates: Expr
) -> list[Expr]:
    sides = [_carried(equations, densities, X, V[k, :]) for k, X in enumerate((first, second))]
    return [
        upwind([side[i] for side in rates], [side[i] for side in sides])
        if i in equations.velocities
        else 0
        for i in range(equations.size)
    ]
