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
from ..fields.constraints import Constraints
from ..forms.equations import four_equations
from ..forms.walls import Wall
from ..parallel import total
from ..symbolic import Expr
from .boundary import BoundaryTerms
from .cells import Cells, Fields
from .damping import Damping
from .packs import ENTRIES_PER_CHUNK, Packs
from .penalty import LocalPenalty
from .scheme import Blocks, Evaluation, Scaling
from .source import Source
from .system import Stage
from .transport import Transport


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
        self._fluxes = constant.on_faces(discretization.faces, discretization.closed)
        self._patches = Patches(basis, constant.gradients_by_species(self._fluxes))
        self._strength = scales.strength if space.penalty is None else np.ones(basis.owned)
        self._S = constant.penalty(self._strength)
        self._fields, self.constraints = physics.fields, Constraints(discretization)
        self._local = (
            LocalPenalty(discretization) if physics.fields or discretization.sheets else None
        )

        def density(w: list[Expr], potential: Expr) -> list[Expr]:
            return physics.parts_in(w, potential)[: physics.size]

        coupled = physics.structure.entropy_group > 1
        self._transport = Transport(discretization, density, density, coupled=coupled)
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
        self._physics.inner_state.value, self._physics.w_scale.value = scales.inner_state, scales.w
        eta = np.full(len(scales.w), self._space.penalty or scales.mobility)
        self._eta.value[:] = 0 if self._local else eta
        h = basis.diameters[: basis.owned, None]
        diffusivity = np.outer(scales.strength, scales.diffusivity)
        penalty = np.outer(self._strength, eta * scales.w / scales.density)
        if self._local:
            self._local.rescale(scales)
            diffusivity, penalty = scales.local_diffusivity, penalty * scales.stored
        self.pull = self.boundary.pull = pull = (basis.degree + 1) ** 2 * diffusivity / h
        self._diffusive = (
            np.maximum(pull, penalty / h) * (basis.volumes / self.volumes)[:, None] / h
        )
        self.stiffness = self._diffusive + self._transport.rates()
        self.set_level(self.level)

    def set_time(self, time: float) -> None:
        self.load = self._source.at(time)
        if self._transport.flow and self._transport.flow.follow_clock():
            self.stiffness = self._diffusive + self._transport.rates()

    def set_level(self, level: float) -> None:
        """Set the default regularisation to `level` times the mobility."""
        terms = self.regularization.terms(level * self.scales.mobility)
        self.level, self._smoothing = level, [(e * self.scales.stored, C) for e, C in terms]
        softening = np.clip(level, ROUND_OFF, HELP)
        self._physics.softening.value = softening * bool(self._smoothing)

    def evaluate(self, X: np.ndarray) -> PaperEvaluation:
        basis, boundary, W = self.basis, self.boundary, np.ascontiguousarray(X)
        driving, N = self._fields.driven(W), self._fields.first
        variation = basis.with_ghosts(self._without_mean(driving))
        inflow, lifting = boundary.evaluate(W)
        fields, U, production, divergence = self._cells.residual(W, variation, lifting)
        Q = self._patches.by_cell(fields.Q, boundary.fixed_cells)
        boundary.subtract_flux(Q, inflow)

        if self._local:
            jumps = np.zeros(variation.shape)
            self._local.add_moments(basis.with_ghosts(W), jumps)
        else:
            jumps = operators.apply(self._S, variation, self._eta.value)
        smoothing, energy = np.zeros(variation.shape), 0.0
        for index, (epsilon, C) in enumerate(self._smoothing):
            sees_mean = index == 0 and self._space.regularization
            argument = basis.with_ghosts(driving) if sees_mean else variation
            term = operators.apply(C, argument, epsilon)
            smoothing, energy = smoothing + term, energy + np.vdot(term, argument)
        remainder, works = smoothing + jumps if self._local else smoothing, {}
        if self._transport:
            ghosted, moved = basis.with_ghosts(W), np.zeros(variation.shape)
            works = self._transport.add_moments(ghosted, ghosted, moved)
            remainder, divergence = remainder + moved, divergence + moved
        production += self.load
        return PaperEvaluation(
            W=W,
            U=U,
            loss=basis.sum_ghosts(divergence + jumps + smoothing) - production - inflow,
            production=production,
            inflow=inflow,
            remainder=remainder,
            rates={
                "diffusion": np.vdot(fields.Z[:, :N], fields.Q[:, :N]),
                "penalty": np.vdot(jumps[:, :N], variation[:, :N]),
                "regularization": energy,
                "boundary_work": np.vdot(Q[:, :N], lifting[:, :N]) + works.get("boundary_work", 0),
                "work": works.get("work", 0),
            },
            regularization_mass=-basis.masses(smoothing),
            mass=basis.masses(U),
            wall_q=Q,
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
            factors = np.outer(epsilon * scaling.rows, scaling.columns) * self._fields.drive
            _add_scalar(blocks, C, factors, lift=4e-15)
        if self._local:
            self._local.add_jacobian(self.basis.with_ghosts(evaluation.W), scaling, blocks)
        if self._transport:
            self._transport.add_jacobian(self.basis.with_ghosts(evaluation.W), scaling, blocks)
        self.constraints.add_jacobian(self.stiffness * self.volumes[:, None], scaling, blocks)

    def add_jacobian(self, evaluation: PaperEvaluation, scaling: Scaling, blocks: Blocks) -> None:
        lifting = self.boundary.add_jacobian(evaluation.W, scaling, blocks)
        walls = [lifting, self.boundary.trace]
        self._cells.add_jacobian(evaluation.W, evaluation.fields, walls, scaling, blocks)
        if not self._local:
            factors = np.diag(self._eta.value * scaling.rows * scaling.columns)
            _add_scalar(blocks, self._S, factors, coarse=False)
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
        update, cut = self.restrained(X, predicted - X, tau)
        return X if cut and self._fields else X + update  # a minority's logarithm makes no trend

    def restrained(
        self, X: np.ndarray, update: np.ndarray, tau: float, *, wary: bool = False
    ) -> tuple[np.ndarray, bool]:
        if self._fields:
            return self._damping.logarithmic(update, self.scales)
        fraction = self._damping.fraction(X, update, self.scales)
        return (update, False) if fraction == 1 else (fraction * update, True)

    def blurs(self, stage: Stage) -> bool:
        if not self._fields:
            return False
        masses = np.abs(stage.history[..., 0]) * self.scales.stored
        passed, held = total(self.basis.comm, [(masses * k).sum(0) for k in (self.stiffness, 1)])
        return bool((ROUND_OFF * stage.tau * passed > held).any())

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

    def coordinates(self, W: np.ndarray, U: np.ndarray) -> np.ndarray:
        return W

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
    """Add a scalar operator times a matrix of factors, with its diagonal times 1 + `lift`."""
    rows, columns = operators.block_rows(matrix)[:, None], matrix.indices[:, None]
    pairs, size = (
        np.argwhere((factors != 0) | np.eye(len(factors), dtype=bool)),
        matrix.blocksize[0],
    )
    chunk, factors = 1 + ENTRIES_PER_CHUNK // (len(pairs) * size**2), factors[*pairs.T]
    for start in range(0, len(rows), chunk):
        some = slice(start, start + chunk)
        data = matrix.data[: len(rows)][some]
        if lift:
            data = data * (1 + lift * (rows[some] == columns[some])[..., None] * np.eye(size))
        values = data[:, None] * factors[:, None, None]
        blocks.add(rows[some], columns[some], values, coarse, pairs)
