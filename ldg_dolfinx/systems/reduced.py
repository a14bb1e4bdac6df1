"""The scheme as a function of w alone: ζ, σ and q are eliminated cell by cell."""

from dataclasses import dataclass

import numpy as np
import ufl

from ..discrete import operators
from ..discrete.discretization import Discretization
from ..forms.equations import chain_rule
from ..jit.kernel import Kernel
from ..parallel import total
from ..symbolic import Expr
from . import local
from .boundary import BoundaryTerms

_SOFTENING = 1e-12


@dataclass(frozen=True)
class Evaluation:
    """The terms of dU/dt + `loss` = 0 at the coefficients W, as moments on the owned cells.

    Z, Sigma and Q hold, chunk by chunk, the coefficients of ζ and σ and the moments of q.
    The rest are this rank's shares of W·SW, W·εCW, the rate of mass from εC, and of the
    Dirichlet lifting's part in Z·Q.
    """

    W: np.ndarray
    U: np.ndarray
    loss: np.ndarray
    production: np.ndarray
    inflow: np.ndarray
    Z: list[np.ndarray]
    Sigma: list[np.ndarray]
    Q: list[np.ndarray]
    penalty_energy: float
    regularization_energy: float
    regularization_mass: np.ndarray
    lifting_work: float


class ReducedScheme:
    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization
        self.basis, self.physics = discretization.basis, discretization.physics
        self.boundary = BoundaryTerms(discretization)
        species, dimension = self.physics.size, self.basis.dimension
        self._terms = Kernel(self._weighted_terms, (), (species,), (species, dimension))
        self._source = Kernel(lambda dx: [dx * self.physics.source], ())
        self._load_time: float | None = None
        self.load = np.zeros((self.basis.owned, species, self.basis.size))
        self.set_level(0.0)

    def _weighted_terms(self, dx: Expr, w: Expr, zeta: Expr) -> list[Expr]:
        terms = self.physics.terms(w)
        right = chain_rule(terms, zeta, ufl.zero(*zeta.ufl_shape))
        return [dx * e for e in (terms.u, terms.f, terms.A, terms.At_hessian, right)]

    def set_time(self, time: float) -> None:
        """Move the data to this time. `load` holds the moments of the source."""
        self.physics.time.value = time
        varies = any(constant is self.physics.time for constant in self._source.constants)
        if self._load_time is None or (varies and time != self._load_time):
            for chunk in self.discretization.patches.chunks:
                (source,) = self._source(chunk.points, chunk.weights)
                self.load[chunk.cells] = self.basis.moments(source)
        self._load_time = time

    def set_level(self, level: float) -> None:
        """Set the default regularisation to `level` times the mobility."""
        self.regularization = self.discretization.regularization(level)
        self.physics.softening.value = np.clip(level, _SOFTENING, 0.1) * bool(self.regularization)

    def evaluate(self, W: np.ndarray) -> Evaluation:
        basis, discretization = self.basis, self.discretization
        species, boundary = self.physics.size, self.boundary
        variation = basis.with_ghosts(self._without_mean(W))
        inflow, lifting = boundary.evaluate(W)
        U, production = np.empty((2, *W.shape))
        Zs, Sigmas, Qs, rows, lifting_work = [], [], [], [], 0.0
        for chunk in discretization.patches.chunks:
            cells = chunk.cells
            Z = chunk.gradient(variation).reshape(len(cells), species, -1, basis.size)
            positions, slots = boundary.find(cells)
            Z[positions] += lifting[slots]
            u, f, A, At_hessian, right = self._terms(
                chunk.points, chunk.weights, basis.at_points(W[cells]), basis.at_points(Z)
            )
            Sigma = local.solve(basis.mass(At_hessian), basis.moments(right))
            Q = basis.moments(np.einsum("cijq,cjkq->cikq", A, basis.at_points(Sigma)))
            U[cells], production[cells] = basis.moments(u), basis.moments(f)
            rows.append(chunk.divergence(Q))
            if len(slots):
                outflow = np.einsum("cika,cikab->cib", Q[positions], boundary.trace[slots])
                inflow[cells[positions]] -= outflow
                lifting_work += np.vdot(Q[positions], lifting[slots])
            Zs.append(Z)
            Sigmas.append(Sigma)
            Qs.append(Q)

        jumps = discretization.eta[:, None] * operators.apply(discretization.S, variation)
        smoothing, energy = self.smoothing(W, variation)
        loss = basis.sum_ghosts(discretization.patches.scatter(rows) + jumps + smoothing)
        production += self.load
        return Evaluation(
            W=W,
            U=U,
            loss=loss - production - inflow,
            production=production,
            inflow=inflow,
            Z=Zs,
            Sigma=Sigmas,
            Q=Qs,
            penalty_energy=np.vdot(jumps, variation),
            regularization_energy=energy,
            regularization_mass=-basis.integrals(smoothing).sum(axis=0),
            lifting_work=lifting_work,
        )

    def smoothing(self, W: np.ndarray, variation: np.ndarray) -> tuple[np.ndarray, float]:
        """This rank's shares of εC W and of W·εCW."""
        smoothing, energy = np.zeros_like(variation), 0.0
        for index, (epsilon, C) in enumerate(self.regularization):
            sees_mean = index == 0 and self.discretization.space.regularization
            argument = self.basis.with_ghosts(W) if sees_mean else variation
            term = epsilon[:, None] * operators.apply(C, argument)
            smoothing, energy = smoothing + term, energy + np.vdot(term, argument)
        return smoothing, energy

    def _without_mean(self, W: np.ndarray) -> np.ndarray:
        """G and S ignore constants, but their round-off on one would spoil long steps."""
        variation = W.copy()
        sums = total(self.basis.comm, W[..., 0].sum(axis=0))
        variation[..., 0] -= sums / self.basis.cell_map.size_global
        return variation

    def fields(self, evaluation: Evaluation) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q on the owned cells."""
        basis = self.basis
        Z, Sigma, Q = np.empty((3, basis.owned, self.physics.size, basis.dimension, basis.size))
        for k, chunk in enumerate(self.discretization.patches.chunks):
            Z[chunk.cells], Sigma[chunk.cells] = evaluation.Z[k], evaluation.Sigma[k]
            Q[chunk.cells] = evaluation.Q[k]
        return [Z, Sigma, basis.project(Q)]
