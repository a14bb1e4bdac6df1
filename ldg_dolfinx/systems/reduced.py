"""The paper's scheme as a function of w alone: ζ, σ and q are eliminated cell by cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import bsr_array

from ..discrete import operators
from ..discrete.discretization import Discretization
from ..discrete.patches import Patches
from ..discrete.scales import Scales
from ..edge.constants import HELP, ROUND_OFF
from ..edge.regularization import Regularization
from ..forms.equations import four_equations
from ..forms.walls import Wall
from ..parallel import total
from ..symbolic import Expr
from .boundary import BoundaryTerms
from .cells import Cells, Fields
from .damping import Damping
from .packs import ENTRIES_PER_CHUNK, Packs
from .scheme import Blocks, Evaluation, Scaling, own_pairs
from .source import Source


@dataclass(frozen=True)
class PaperEvaluation(Evaluation):
    fields: Fields


class PaperScheme:
    """η_F h is `eta` of the species times the harmonic mean of the two cells' strength."""

    def __init__(self, discretization: Discretization, scales: Scales) -> None:
        self.basis = basis = discretization.basis
        self._physics = physics = discretization.physics
        self._space = space = discretization.space
        self.walls, self.volumes = discretization.walls, discretization.volumes
        constant = operators.Operators(basis, space.alpha, discretization.root)
        self._fluxes, self._patches = constant.fluxes, Patches(basis, constant.gradients())
        self._strength = scales.strength if space.penalty is None else np.ones(basis.owned)
        self._S = constant.penalty(self._strength)
        self._eta = fem.Constant(basis.mesh, np.zeros(physics.size))
        self.regularization = Regularization(constant, basis, space, scales.strength)

        self.boundary = BoundaryTerms(
            discretization,
            lambda wall, w, pull: [wall.inflow(w, pull), wall.excess(w)],
        )
        self._cells = Cells(physics, Packs(basis, physics.size, self._patches, self.boundary.slots))
        self._source, self._damping = Source(discretization, self._patches), Damping(physics, basis)
        self.level, self.revision = 0.0, 0
        self.rescale(scales)

    def rescale(self, scales: Scales) -> None:
        basis, self.scales = self.basis, scales
        self._physics.inner_state.value = scales.inner_state
        self._eta.value[:] = self._space.penalty or scales.mobility
        h = basis.diameters[: basis.owned, None]
        pull = (basis.degree + 1) ** 2 * np.outer(scales.strength, scales.diffusivity) / h
        self.pull = self.boundary.pull = pull
        penalty = np.outer(self._strength, self._eta.value * scales.w / scales.density)
        self.stiffness = np.maximum(pull, penalty / h) * (basis.volumes / self.volumes)[:, None] / h
        self.set_level(self.level)

    def set_time(self, time: float) -> None:
        self.load = self._source.at(time)

    def set_level(self, level: float) -> None:
        """Set the default regularisation to `level` times the mobility."""
        self.level, self._smoothing = level, self.regularization.terms(level * self.scales.mobility)
        softening = np.clip(level, ROUND_OFF, HELP)
        self._physics.softening.value = softening * bool(self._smoothing)

    def evaluate(self, X: np.ndarray) -> PaperEvaluation:
        basis, boundary, W = self.basis, self.boundary, np.ascontiguousarray(X)
        variation = basis.with_ghosts(self._without_mean(W))
        inflow, lifting = boundary.evaluate(W)
        fields, U, production, divergence = self._cells.residual(W, variation, lifting)
        Q = self._patches.by_cell(fields.Q, boundary.fixed_cells)
        boundary.subtract_flux(Q, inflow)

        jumps = operators.apply(self._S, variation, self._eta.value)
        smoothing, energy = np.zeros(variation.shape), 0.0
        for index, (epsilon, C) in enumerate(self._smoothing):
            sees_mean = index == 0 and self._space.regularization
            argument = basis.with_ghosts(W) if sees_mean else variation
            term = operators.apply(C, argument, epsilon)
            smoothing, energy = smoothing + term, energy + np.vdot(term, argument)
        production += self.load
        return PaperEvaluation(
            W=W,
            U=U,
            loss=basis.sum_ghosts(divergence + jumps + smoothing) - production - inflow,
            production=production,
            inflow=inflow,
            remainder=smoothing,
            rates={
                "diffusion": np.vdot(fields.Z, fields.Q),
                "penalty": np.vdot(jumps, variation),
                "regularization": energy,
                "boundary_work": np.vdot(Q, lifting),
            },
            regularization_mass=-basis.masses(smoothing),
            mass=basis.masses(U),
            fields=fields,
        )

    def _without_mean(self, W: np.ndarray) -> np.ndarray:
        """G and S ignore constants, but their round-off on one would spoil long steps."""
        variation = W.copy()
        sums = total(self.basis.comm, self.basis.masses(W)) * self.basis.constant
        variation[..., 0] -= sums / self.basis.cell_map.size_global
        return variation

    def add_remainder(self, evaluation: PaperEvaluation, scaling: Scaling, blocks: Blocks) -> None:
        for epsilon, C in self._smoothing:
            # Where a species is absent, only round-off decides J's action on a constant.
            _add_scalar(blocks, C, epsilon * scaling.rows * scaling.columns, lift=4e-15)

    def add_jacobian(self, evaluation: PaperEvaluation, scaling: Scaling, blocks: Blocks) -> None:
        lifting = self.boundary.add_jacobian(evaluation.W, scaling, blocks)
        walls = [lifting, self.boundary.trace]
        self._cells.add_jacobian(evaluation.W, evaluation.fields, walls, scaling, blocks)
        _add_scalar(blocks, self._S, self._eta.value * scaling.rows * scaling.columns, coarse=False)
        self.add_remainder(evaluation, scaling, blocks)

    def spreads(self, evaluation: PaperEvaluation, tau: float) -> None:
        """Everywhere."""

    def prepare(self) -> None:
        self._cells.prepare()

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        wide = self._space.regularization_type == "H2"  # all else fits the patches
        terms = self.regularization.terms(self.scales.mobility) if wide else []
        matrices = [self._S, *(C for _, C in terms)]
        pairs = [(operators.block_rows(M)[:, None], M.indices[:, None]) for M in matrices]
        return [(self._patches.by_row(),) * 2, *pairs]

    def ease(self, share: float) -> None:
        """Nothing lies beyond the edge."""

    def guess(self, X: np.ndarray, predicted: np.ndarray, tau: float) -> np.ndarray:
        return X + self.restrained(X, predicted - X, tau)[0]

    def restrained(
        self, X: np.ndarray, update: np.ndarray, tau: float, *, wary: bool = False
    ) -> tuple[np.ndarray, bool]:
        fraction = self._damping.fraction(X, update, self.scales)
        return (update, False) if fraction == 1 else (fraction * update, True)

    def may_stop(self, evaluation: PaperEvaluation, residual: np.ndarray) -> bool:
        """With an ε, w is far from converged where the density is too small to tell."""
        return not self._smoothing

    def units(self, sizes: np.ndarray) -> list[np.ndarray]:
        scales = self.scales
        sigma = scales.density / scales.length
        return [scales.w, scales.w / scales.length, sigma, scales.diffusivity * sigma]

    def fields(self, evaluation: PaperEvaluation) -> list[np.ndarray]:
        by_cell, packed = self._patches.by_cell, evaluation.fields
        return [by_cell(packed.Z), by_cell(packed.Sigma), self.basis.project(by_cell(packed.Q))]

    def results(self, W: np.ndarray, U: np.ndarray) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q."""
        return self.fields(self.evaluate(W))

    def inflows(self, W: np.ndarray, U: np.ndarray) -> np.ndarray:
        """This rank's share of the rates, as (wall, species)."""
        found = self.evaluate(W)
        Q = self._patches.by_cell(found.fields.Q, self.boundary.fixed_cells)
        return self.boundary.by_wall(W, Q, found.inflow)

    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        return four_equations(
            *(fields, tests, self._physics.terms(fields[0]), self._fluxes, walls),
            tau=tau,
            eta=self._eta,
            strength=self.basis.cellwise(self._strength),
            pull=pull,
        )


def _add_scalar(
    blocks: Blocks, matrix: bsr_array, factors: np.ndarray, *, coarse: bool = True, lift: float = 0
) -> None:
    """Add a scalar operator times each species' factor, with its diagonal times 1 + `lift`."""
    rows, columns = operators.block_rows(matrix)[:, None], matrix.indices[:, None]
    N, size = len(factors), matrix.blocksize[0]
    chunk = 1 + ENTRIES_PER_CHUNK // (N * size**2)
    for start in range(0, len(rows), chunk):
        some = slice(start, start + chunk)
        data = matrix.data[: len(rows)][some]
        if lift:
            data = data * (1 + lift * (rows[some] == columns[some])[..., None] * np.eye(size))
        values = data[:, None] * factors[:, None, None]
        blocks.add(rows[some], columns[some], values, coarse, own_pairs(N))
