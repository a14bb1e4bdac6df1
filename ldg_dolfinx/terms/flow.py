"""The flow's share of the loss: −∫ωρv·∇λ in the cells, and the upwind flux on their faces."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from ..algebra.blocks import Blocks, as_pairs
from ..constants import SOLENOIDAL
from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..forms.flow import leaving, upwind
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..memo import latest
from ..parallel import largest
from ..spaces.basis import Basis
from ..symbolic import Expr, entries, gradients
from .faces import Densities, FaceFlux
from .term import FLOW, Point, Term


class _Velocity(NamedTuple):
    """speeds: ω|v| by cell and species.
    reference: ωv in the reference cell, with the weights, as (cell, species, direction, point).
    leaving: the volume that leaves each side, as (face, side, species, point).
    """

    speeds: np.ndarray
    reference: np.ndarray
    leaving: np.ndarray


class Divergence:
    """−∫F·∇λ in the cells, for F in the reference cell as (cell, row, direction, point)."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        slopes = basis.element.tabulate(1, basis.rule[0])[1:, ..., 0]
        self._tests = -slopes.reshape(-1, basis.size)
        products = -np.einsum("kqa,bq->kqab", slopes, basis.table)
        self._products = products.reshape(len(self._tests), -1)
        inverses = np.linalg.inv(basis.points(basis.cells).jacobian())
        self._inverses = inverses * basis.weights[..., None, None]

    def pulled_back(self, F: np.ndarray) -> np.ndarray:
        """With the quadrature's weights."""
        return np.einsum("cqkl,cilq->cikq", self._inverses, F)

    def moments(self, F: np.ndarray) -> np.ndarray:
        return (F.reshape(-1, len(self._tests)) @ self._tests).reshape(
            *F.shape[:2], self._basis.size
        )

    def add_jacobian(self, slopes: np.ndarray, pairs: np.ndarray, blocks: Blocks) -> None:
        """The `slopes` of F have a row for each of the `pairs` of species."""
        basis, values = self._basis, slopes.reshape(-1, len(self._tests)) @ self._products
        values = values.reshape(basis.owned, len(pairs) * basis.size**2)
        blocks.add(basis.cells[:, None], basis.cells[:, None], values, pairs=pairs)


class Flow(Term):
    account = FLOW

    def __init__(self, discretization: Discretization, densities: Densities) -> None:
        self._discretization, self._densities = discretization, densities
        physics, faces = discretization.physics, discretization.faces
        self._basis, N = discretization.basis, physics.size
        basis, moved = self._basis, physics.velocities
        self._points, self._sides = basis.points(basis.cells), [faces.points(k) for k in (0, 1)]
        self._moving = discretization.moving
        self._leaving, self.varies = physics.kernel(_leaving), self._moving.reads_time
        self._pairs = as_pairs(
            [(i, j) for i in moved for j in (range(N) if densities.coupled else [i])]
        )
        self._values = physics.kernel(_values, (N,), of=[densities])
        self._flux = FaceFlux(discretization, faces, _upwind, [densities], (2, N))
        self._divergence = Divergence(basis)

    def residual(self, point: Point, ledger: np.ndarray) -> _Velocity:
        velocity, X = self._at(point.context.time), point.X
        (rho,) = self._values(self._points, self._basis.at_points(X), at=point.settings)
        ledger[FLOW, : len(X)] += self._divergence.moments(velocity.reference * rho[:, :, None])
        self._flux.add_moments(point, ledger[FLOW], velocity.leaving)
        return velocity

    def jacobian(self, point: Point, memo: _Velocity, blocks: Blocks) -> None:
        basis, rows = self._basis, self._pairs[:, 0]
        (slopes,) = self._slopes(self._points, basis.at_points(point.X), at=point.settings)
        carried = memo.reference[:, rows] * slopes[:, :, None]
        self._divergence.add_jacobian(carried, self._pairs, blocks)
        self._flux.add_jacobian(point, blocks, memo.leaving)

    def rates(self, scales: Scales, time: float) -> np.ndarray:
        return self._discretization.crossing(self._at(time).speeds)

    def forcing(self, point: Point, means: np.ndarray) -> np.ndarray:
        """Where the flow converges."""
        basis, faces, time = self._basis, self._discretization.faces, point.context.time
        velocity = self._at(time)
        net = np.einsum(
            "fiq,fq->fi", velocity.leaving[:, 0] - velocity.leaving[:, 1], faces.weights
        )
        sums = np.zeros((basis.local, net.shape[1]))
        np.add.at(sums, faces.cells, np.stack([net, -net], axis=1))
        for wall in self._discretization.walls:
            points = basis.facet_points(wall.facets)
            across = np.einsum("fikq,fkq->fiq", self._moving(points, at=time)[0], points.normal)
            opened = np.isin(range(net.shape[1]), wall.outflow)[:, None] * across.clip(0)
            passing = opened + wall.fixed[:, None] * across
            np.add.at(sums, points.cells, np.einsum("fiq,fq->fi", passing, points.weights))
        sums = basis.sum_ghosts(sums)
        fastest = largest(basis.comm, velocity.speeds.max(0, initial=0))
        noise = np.outer(basis.volumes, SOLENOIDAL * fastest / point.context.scales.length)
        origins = self._discretization.physics.origins
        return (
            -origins.oriented_values(origins.values_to_user(means)) * sums * (np.abs(sums) > noise)
        )

    def blame(self, at_bound: bool) -> str:
        return (
            " The flow appears to compress the mixture beyond its bound: it converges, or runs "
            "into a wall that has no outflow. Else check the sources."
        ) * (at_bound and len(self._discretization.physics.parts.room) > 0)

    def _at(self, time: float) -> _Velocity:
        variables = self._discretization.physics.variables if self._moving.reads_variables else None
        return self._velocity(time if self.varies else 0.0, variables)

    @latest
    def _velocity(self, time: float, _: np.ndarray | None) -> _Velocity:
        (velocity,) = self._moving(self._points, at=time)
        sides = np.stack([self._leaving(side, at=time)[0] for side in self._sides], axis=1)
        return _Velocity(
            np.linalg.norm(velocity, axis=2).mean(axis=-1),
            self._divergence.pulled_back(velocity),
            sides * ~self._discretization.closed[:, None, :, None],
        )

    @cached_property
    def _slopes(self) -> Kernel:
        physics = self._discretization.physics
        return physics.kernel(_slopes, (physics.size,), of=[self._densities, self._pairs.tolist()])


def _leaving(physics: Physics) -> list[Expr]:
    return [ufl.as_vector([leaving(v, physics.normal) for v in physics.moving])]


def _carried(physics: Physics, densities: Densities, X: list[Expr], potential: Expr) -> list[Expr]:
    own = densities.carried(X, potential)
    return [physics.origins.carried(i, rho) for i, rho in enumerate(own)]


def _values(physics: Physics, densities: Densities, X: Expr) -> list[Expr]:
    return [ufl.as_vector(_carried(physics, densities, entries(X), physics.potential))]


def _slopes(physics: Physics, densities: Densities, pairs: list, X: Expr) -> list[Expr]:
    return [ufl.as_vector(gradients(lambda X: densities.carried(X, physics.potential), X, pairs))]


def _upwind(
    physics: Physics, densities: Densities, first: Expr, second: Expr, V: Expr, rates: Expr
) -> list[Expr]:
    sides = [_carried(physics, densities, X, V[k, :]) for k, X in enumerate((first, second))]
    return [
        upwind(rates[:, i], [side[i] for side in sides]) if i in physics.velocities else 0
        for i in range(physics.size)
    ]
