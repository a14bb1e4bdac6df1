"""The flow's share of the loss: −∫ωρv·∇λ in the cells, and the upwind flux on their faces."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..forms.flow import leaving, upwind
from ..jit.kernel import Kernel
from ..parallel import largest
from ..symbolic import Expr, entries, gradients
from .face_terms import FaceTerms
from .scheme import Blocks, Scaling

type Density = Callable[[list[Expr], Expr], Sequence[Expr]]
"""The densities, from a scheme's coordinates and the potential."""

_SOLENOIDAL = 0.01
"""A smaller divergence, over the top speed and the domain's length, is a flow solver's error."""


class Flow:
    """`speeds` is ω|v| by cell and species, at the time that was last set."""

    def __init__(self, discretization: Discretization, density: Density, coupled: bool) -> None:
        """Unless they are `coupled`, each density depends on its own coordinate alone."""
        self._discretization, self._basis = discretization, discretization.basis
        physics, basis, faces = discretization.physics, discretization.basis, discretization.faces
        N, moving = physics.size, physics.moving
        self._points, self._sides = basis.points(basis.cells), [faces.points(k) for k in (0, 1)]
        self._velocity = Kernel(lambda: [ufl.as_tensor(moving)])
        self._leaving = Kernel(
            lambda: [ufl.as_vector([leaving(v, physics.normal) for v in moving])]
        )
        self._varies = self._velocity.reads(physics.time)
        self._time: float | None = None

        pairs = [(i, j) for i in physics.velocities for j in (range(N) if coupled else [i])]
        self._pairs = np.array(pairs)
        self._values = Kernel(
            lambda X: [ufl.as_vector(density(entries(X), physics.potential))], (N,)
        )
        self._slopes = Kernel(
            lambda X: [ufl.as_vector(gradients(lambda X: density(X, physics.potential), X, pairs))],
            (N,),
        )
        slopes = basis.element.tabulate(1, basis.rule[0])[1:, ..., 0]
        self._tests = -slopes.reshape(-1, basis.size)
        self._products = -np.einsum("kqa,bq->kqab", slopes, basis.table).reshape(
            len(self._tests), -1
        )
        self._inverses = np.linalg.inv(self._points.jacobian()) * basis.weights[..., None, None]

        def law(first: list[Expr], second: list[Expr], V: Expr, rates: Expr) -> list[Expr]:
            sides = [density(X, V[k, :]) for k, X in enumerate((first, second))]
            return [
                upwind(rates[:, i], [side[i] for side in sides]) if i in physics.velocities else 0
                for i in range(N)
            ]

        potentials = faces.both_sides(physics.potential)
        self._rates = np.zeros(potentials.shape)
        self._faces = FaceTerms(faces, N, law, potentials, self._rates)
        self.follow_clock()

    def follow_clock(self) -> bool:
        """Take the velocity at the physics' time. Return whether it is another."""
        time = float(self._discretization.physics.time.value)
        if self._time is not None and (time == self._time or not self._varies):
            return False
        self._time, (velocity,) = time, self._velocity(self._points)
        self.speeds = np.linalg.norm(velocity, axis=2).mean(axis=-1)
        self._reference = np.einsum("cqkl,cilq->cikq", self._inverses, velocity)
        for k, side in enumerate(self._sides):
            self._rates[:, k] = self._leaving(side)[0] * ~self._discretization.closed[..., None]
        return True

    def add_moments(self, X: np.ndarray, moments: np.ndarray) -> None:
        """Both arrays have ghosts."""
        owned = self._basis.owned
        (rho,) = self._values(self._points, self._basis.at_points(X[:owned]))
        carried = (self._reference * rho[:, :, None]).reshape(-1, len(self._tests))
        moments[:owned] += (carried @ self._tests).reshape(X[:owned].shape)
        self._faces.add_moments(X, moments)

    def add_jacobian(self, X: np.ndarray, scaling: Scaling, blocks: Blocks) -> None:
        basis, (rows, columns) = self._basis, self._pairs.T
        (slopes,) = self._slopes(self._points, basis.at_points(X[: basis.owned]))
        slopes *= (scaling.rows[rows] * scaling.columns[columns])[:, None]
        carried = (self._reference[:, rows] * slopes[:, :, None]).reshape(-1, len(self._tests))
        values = (carried @ self._products).reshape(basis.owned, len(rows) * basis.size**2)
        blocks.add(basis.cells[:, None], basis.cells[:, None], values, pairs=self._pairs)
        self._faces.add_jacobian(X, scaling, blocks)

    def expansion(self, length: float) -> np.ndarray:
        """By cell and species, the volume that leaves less that which enters, per time."""
        basis, faces = self._basis, self._discretization.faces
        net = np.einsum("fiq,fq->fi", self._rates[:, 0] - self._rates[:, 1], faces.weights)
        sums = np.zeros((basis.local, net.shape[1]))
        np.add.at(sums, faces.cells, np.stack([net, -net], axis=1))
        for wall in self._discretization.walls:
            points = basis.facet_points(wall.facets)
            across = np.einsum("fikq,fkq->fiq", self._velocity(points)[0], points.normal)
            opened = np.isin(range(net.shape[1]), wall.outflow)[:, None] * across.clip(0)
            passing = opened + wall.fixed[:, None] * across
            np.add.at(sums, points.cells, np.einsum("fiq,fq->fi", passing, points.weights))
        sums, fastest = basis.sum_ghosts(sums), largest(basis.comm, self.speeds.max(0, initial=0))
        return sums * (np.abs(sums) > np.outer(basis.volumes, _SOLENOIDAL * fastest / length))
