"""The system for w alone, with its exact Jacobian."""

import numpy as np
import ufl
from petsc4py import PETSc

from ..discrete.patches import Chunk
from ..forms.equations import chain_rule, flux
from ..jit.kernel import Kernel
from ..symbolic import Expr
from . import local
from .block_matrix import BlockMatrix
from .reduced import Evaluation, ReducedScheme
from .system import Stage, row_scales


class CondensedSystem:
    def __init__(self, scheme: ReducedScheme, *, coarse: bool = False, plain: bool = False) -> None:
        self._scheme, self._basis = scheme, scheme.basis
        self._species = species = scheme.physics.size
        self._rows = row_scales(scheme)
        self.blocks = BlockMatrix(scheme.discretization, coarse=coarse, plain=plain)
        self.matrix = self.blocks.matrix
        self.x = self.matrix.createVecRight()
        gradient = (species, self._basis.dimension)
        self._slopes = Kernel(self._weighted_slopes, (), (species,), gradient, gradient)

    def start(self, W: np.ndarray) -> None:
        self.x.array[:] = W.ravel()

    def coefficients(self, x: PETSc.Vec) -> np.ndarray:
        return x.array_r.reshape(-1, self._species, self._basis.size).copy()

    def residual(self, stage: Stage, x: PETSc.Vec, F: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        self._last = last = self._scheme.evaluate(self.coefficients(x))
        residual = last.U - stage.history + stage.tau * last.loss
        F.array[:] = (self._rows[:, None] * residual).ravel()
        return last.U, residual

    def evaluation(self) -> Evaluation:
        return self._last

    def jacobian(self, stage: Stage, inertia: float = 0.0) -> None:
        scheme, blocks = self._scheme, self.blocks
        discretization, factors = scheme.discretization, stage.tau * self._rows
        blocks.clear()
        inflows, lifting = scheme.boundary.linearize(self._last.W)
        for index, chunk in enumerate(discretization.patches.chunks):
            patches = self._patch_matrices(index, chunk, stage.tau, lifting)
            blocks.add(chunk.patch, patches, factors)
        for cells, inflow in inflows:
            blocks.add(cells[:, None], inflow.swapaxes(2, 3), -factors)
        blocks.add_scalar(discretization.S, factors * discretization.eta, jumps=True)
        for epsilon, C in scheme.regularization:
            blocks.add_scalar(C, factors * epsilon * (1 + inertia))
        blocks.finish()

    def _weighted_slopes(self, dx: Expr, w: Expr, zeta: Expr, sigma: Expr) -> list[Expr]:
        terms = self._scheme.physics.terms(w)
        varying = (terms.u, terms.f, chain_rule(terms, zeta, sigma).T, flux(terms, sigma).T)
        return [dx * e for e in (terms.A, terms.At_hessian, *(ufl.diff(v, w) for v in varying))]

    def _patch_matrices(
        self, index: int, chunk: Chunk, tau: float, lifting: np.ndarray
    ) -> np.ndarray:
        """Each cell's share of J/τ, as (cell, i, member × a, j, member × b).

        With m[X] the mass matrix weighted by X, Â = m[A], N̂ = m[Aᵀs''] and Y = Â N̂⁻¹,
        dQ_k = Y Âᵀ G_k dW + (Y m[∂(Aᵀζ_k − Aᵀs''σ_k)/∂w] + m[∂(Aσ_k)/∂w]) dW.
        """
        basis, boundary, last = self._basis, self._scheme.boundary, self._last
        n, N, d, size = len(chunk.cells), self._species, basis.dimension, basis.size
        values = [
            basis.at_points(v) for v in (last.W[chunk.cells], last.Z[index], last.Sigma[index])
        ]
        A, At_hessian, du, df, d_chain, d_flux = self._slopes(chunk.points, chunk.weights, *values)

        def m(weighted: np.ndarray) -> np.ndarray:
            return local.as_matrices(basis.mass(weighted))

        A_hat = m(A)
        transposed = basis.mass(At_hessian.swapaxes(1, 2))
        Y = local.solve(transposed, A_hat.reshape(n, -1, N, size).swapaxes(1, 2))
        Y = Y.swapaxes(1, 2).reshape(A_hat.shape)
        E = Y @ A_hat.mT
        own = Y[:, None] @ m(d_chain) + m(d_flux)
        positions, slots = boundary.find(chunk.cells)
        own[positions] += E[positions, None] @ local.as_matrices(lifting[slots])

        dQ = E.reshape(n, N, 1, size * N, size) @ chunk.G.reshape(n, 1, d, size, -1)
        dQ = dQ.reshape(n, N, d, size, N, -1)
        dQ[..., :size] += own.reshape(n, d, N, size, N, size).swapaxes(1, 2)
        dQ = dQ.reshape(n, N, d * size, -1)
        patches = chunk.G.mT[:, None] @ dQ
        trace = boundary.trace[slots].reshape(-1, N, d * size, size)
        patches[positions, :, :size] += trace.mT @ dQ[positions]
        patches = patches.reshape(n, N, -1, N, chunk.G.shape[-1])
        patches[:, :, :size, :, :size] += basis.mass(du / tau - df).swapaxes(2, 3)
        return patches
