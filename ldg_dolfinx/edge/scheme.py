"""The edge scheme as a function of the stored density P, which determines w cell by cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.discretization import Discretization
from ..discrete.faces import Faces
from ..discrete.operators import Operators
from ..discrete.patches import Patches
from ..discrete.scales import Scales
from ..forms.walls import Wall
from ..jit.kernel import Kernel
from ..parallel import total
from ..symbolic import Expr
from ..systems.boundary import BoundaryTerms
from ..systems.packs import Packs
from ..systems.scheme import Blocks, Evaluation, Scaling
from ..systems.source import Source
from .barrier import Barrier, Demands
from .cells import EdgeCells
from .constants import FACE_PENALTY, STEEP, WALL_PENALTY
from .equations import EdgeTerms, three_equations
from .interfaces import Contacts, faster_sides, fluxes_by_species
from .local import LocalTerms
from .means import Averages, Means
from .moments import Moments
from .parts import Parts
from .penalty import Penalty


@dataclass(frozen=True)
class EdgeEvaluation(Evaluation):
    """P has ghosts, and Σ and Q are in packs. `steep` lists the cells whose R is not zero."""

    P: np.ndarray
    means: Means
    steep: np.ndarray
    demands: Demands
    Sigma: np.ndarray
    Q: np.ndarray


class EdgeScheme:
    """`trace` is the share of a species' size that does not react."""

    def __init__(
        self, discretization: Discretization, parts: Parts, scales: Scales, trace: float
    ) -> None:
        self.basis = basis = discretization.basis
        self.walls, self._parts, self._trace = discretization.walls, parts, trace
        physics, self.volumes = discretization.physics, discretization.volumes
        self._mass, self._potential = _medium(discretization)
        self._inverse_mass = np.linalg.inv(self._mass)

        self._faces = faces = Faces(basis)
        self._faster = faster_sides(faces, basis.with_ghosts(scales.conductivity))
        self._contacts: Contacts | None = None
        self._closed = np.zeros(len(faces.cells), dtype=bool)
        drifts = physics.problem.medium.potential is not None
        if drifts:
            contacts = Contacts(physics, faces, scales.w)
            if total(basis.comm, contacts.closed.sum()):
                self._contacts, self._closed = contacts, contacts.closed

        operators = Operators(basis, discretization.space.alpha, discretization.root)
        self._fluxes, distinct = [operators.fluxes] * physics.size, 1
        if self._contacts or total(basis.comm, self._faster.any()):
            self._fluxes = fluxes_by_species(operators.fluxes, faces, self._faster, self._closed)
            distinct = physics.size
        gradients = [G for fluxes in self._fluxes[:distinct] for G in operators.gradients(fluxes)]
        self._patches = patches = Patches(basis, gradients)

        drift = basis.function(self.descent(self._potential)) if drifts else None
        self._terms = terms = EdgeTerms(physics, parts, drift)
        self.boundary = BoundaryTerms(
            discretization,
            lambda wall, P, pull: [terms.inflow(wall, P, pull), terms.excess(wall, P, pull)],
        )
        self._cells = EdgeCells(terms, Packs(basis, physics.size, patches, self.boundary.slots))
        self._moments = Moments(physics, basis, parts, self._mass, self._potential)
        self._averages = Averages(terms, parts, basis, self._mass)
        self._penalty = Penalty(terms, basis, faces, self._averages.rows)
        self._barrier = Barrier(basis, faces.cells, self.boundary.cells, parts, self._averages.rows)
        self._source = Source(discretization, patches)
        self._flattened = b""
        self._local = LocalTerms(basis, parts, self._mass)
        self.rescale(scales)

    def suits(self, scales: Scales) -> bool:
        """Whether the faces that were one-sided still are."""
        faster = faster_sides(self._faces, self.basis.with_ghosts(scales.conductivity))
        return not total(self.basis.comm, (faster != self._faster).any())

    def rescale(self, scales: Scales) -> None:
        basis, faces, terms = self.basis, self._faces, self._terms
        self.scales = scales
        terms.sizes.value = scales.density
        terms.floors.value = self._parts.floors(scales.density)
        terms.traces.value = self.traces = self._parts.traces(scales.density, self._trace)
        self._moments.rescale(scales.w)

        resolution = (basis.degree + 1) ** 2
        h = basis.diameters[: basis.owned, None]
        self.pull = self.boundary.pull = WALL_PENALTY * resolution * (scales.conductivity > 0) / h
        rates = resolution * scales.conductivity * (basis.volumes / self.volumes)[:, None] / h**2
        self.stiffness = WALL_PENALTY * rates
        self._local.rescale(rates, self.traces)

        # Harmonic means, so that nothing enters a cell in which it cannot move.
        sides = basis.with_ghosts(scales.conductivity)[faces.cells.T]
        mean = sides.mean(axis=0)
        balance = np.where(mean > 0, (sides / mean).prod(axis=0), 0)
        eta = resolution * balance / faces.h[:, None]
        passing = eta * ~self._closed[:, None]
        self._penalty.eta[:] = FACE_PENALTY * passing
        conductances = passing * mean * faces.weights.sum(axis=1)[:, None]
        self._barrier.rescale(conductances, self.stiffness * self.volumes[:, None], scales.density)
        if self._contacts:
            self._contacts.rescale(eta * mean)

    def set_time(self, time: float) -> None:
        self.load = self._source.at(time)

    def follow(self, P: np.ndarray, flattening: np.ndarray | None = None) -> None:
        """Prepare a step from this state, in which cells may flatten at these rates."""
        self._local.tangent = self._averages.of(self.basis.with_ghosts(P)).tangent[: len(P)]
        self._local.flattening = flattening
        self._flattened = b"" if flattening is None else flattening.tobytes()

    def ease(self, share: float) -> None:
        self._barrier.ease(share)

    def unresolved(self, W: np.ndarray) -> np.ndarray:
        """By cell and species, whether w is steep there or in a neighbour."""
        basis, cells = self.basis, self._faces.cells
        slopes = np.linalg.norm((W - self._potential) * self._moments.stress, axis=2)
        steep = basis.with_ghosts(slopes / self.scales.w) > STEEP
        near = steep.astype(float)
        np.add.at(near, cells, steep[cells[:, ::-1]])
        return (basis.sum_ghosts(near) > 0) & self._parts.bounded[: W.shape[1]]

    def stored(self, U: np.ndarray) -> np.ndarray:
        """The P that has these moments."""
        return U @ self._inverse_mass

    def evaluate(self, X: np.ndarray) -> EdgeEvaluation:
        basis, boundary, owned = self.basis, self.boundary, len(X)
        X = np.ascontiguousarray(X)
        P = basis.with_ghosts(X)
        means = self._averages.of(P)
        W, R = self._moments.invert(X, means.parts, means.levels[:owned])
        inflow, lifting = boundary.evaluate(X)
        Sigma, Q, production, divergence = self._cells.residual(W, P, lifting)
        boundary.subtract_flux(self._patches.by_cell(Q, boundary.fixed_cells), inflow)

        ghosted = basis.with_ghosts(W)
        remainder = self._penalty.moments(P, means.stored)
        demands = self._barrier.demands(P, means.stored_parts, inflow)
        self._barrier.add_moments(demands, remainder)
        returned = self._barrier.from_walls(demands)
        if self._contacts:
            self._contacts.add_moments(ghosted, remainder)
        divergence += remainder
        diffusion, fading = np.vdot(ghosted, divergence), self._local.damping(X, R)

        steep = np.flatnonzero(R.any(axis=(1, 2)))
        unseen = self._local.production(R, steep, means)
        remainder[:owned] += fading - unseen - returned
        inflow += returned
        production += unseen + self.load
        return EdgeEvaluation(
            W=W,
            U=X @ self._mass,
            loss=basis.sum_ghosts(divergence) + fading - production - inflow,
            production=production,
            inflow=inflow,
            remainder=remainder,
            rates={"diffusion": diffusion, "regularization": np.vdot(W, fading)},
            regularization_mass=np.zeros(X.shape[1]),
            mass=self.volumes @ means.parts[:owned, : X.shape[1]],
            switches=demands.keys.tobytes() + demands.stiffness.tobytes() + self._flattened,
            P=P,
            means=means,
            steep=steep,
            demands=demands,
            Sigma=Sigma,
            Q=Q,
        )

    def add_remainder(
        self, evaluation: EdgeEvaluation, scaling: Scaling, blocks: Blocks
    ) -> np.ndarray:
        P, means, steep, W = evaluation.P, evaluation.means, evaluation.steep, evaluation.W
        part_slopes = self._averages.slopes(means)
        dW, dR = self._moments.differentiate(P[: len(W)], means.parts, part_slopes, W, steep)
        self._penalty.add_jacobian(P, means.stored, scaling, blocks)
        if len(evaluation.demands.keys):
            self._barrier.add_jacobian(evaluation.demands, scaling, blocks)
        if self._contacts:
            ghosted = self.basis.with_ghosts
            self._contacts.add_jacobian(ghosted(W), ghosted(dW), scaling, blocks)
        self._local.add_jacobian(dR, steep, means, scaling, blocks)
        return dW

    def add_jacobian(self, evaluation: EdgeEvaluation, scaling: Scaling, blocks: Blocks) -> None:
        dW = self.add_remainder(evaluation, scaling, blocks)
        lifting = self.boundary.add_jacobian(evaluation.P, scaling, blocks)
        for patch, matrices in self._cells.jacobian(
            scaling, evaluation.W, evaluation.P, evaluation.Sigma, dW, lifting, self.boundary.trace
        ):
            blocks.add(patch, patch, matrices)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(cells, cells) for cells in (self._patches.by_row(), self._faces.cells)]

    def restrained(self, X: np.ndarray, update: np.ndarray) -> np.ndarray:
        return self._barrier.restrained(X, update)

    def units(self, sizes: np.ndarray) -> list[np.ndarray]:
        sigma = sizes / self.scales.length
        return [sizes, sigma, self.scales.diffusivity * sigma]

    def fields(self, evaluation: EdgeEvaluation) -> list[np.ndarray]:
        by_cell = self._patches.by_cell
        return [by_cell(evaluation.Sigma), self.basis.project(by_cell(evaluation.Q))]

    def results(self, W: np.ndarray, U: np.ndarray) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q."""
        basis, P = self.basis, self.stored(U)
        Sigma, Q = self.fields(self.evaluate(P))
        kernel = Kernel(
            lambda P, sigma: [self._terms.descent(self._terms.admissible(P), sigma)],
            W.shape[1:2],
            Sigma.shape[1:3],
        )
        (sigma,) = kernel(basis.points(basis.cells), basis.at_points(P), basis.at_points(Sigma))
        moments = basis.moments(sigma * basis.weights[:, None, None])
        return [self.descent(W), basis.project(moments), Q]

    def inflows(self, W: np.ndarray, U: np.ndarray) -> np.ndarray:
        """This rank's share of the rates, as (wall, species)."""
        found = self.evaluate(self.stored(U))
        Q = self._patches.by_cell(found.Q, self.boundary.fixed_cells)
        return self.boundary.by_wall(found.P, Q, found.inflow)

    def descent(self, coefficients: np.ndarray) -> np.ndarray:
        """The negative LDG gradient of a polynomial for each species."""
        return self._patches.gradient(self.basis.with_ghosts(coefficients), self.basis.dimension)

    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        return three_equations(
            w, fields, tests, self._terms, self._fluxes, walls, tau=tau, pull=pull
        )


def _medium(discretization: Discretization) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's ∫ωφφ, and the coefficients of the potential."""
    physics, basis = discretization.physics, discretization.basis
    kernel = Kernel(lambda: [physics.weight, physics.potential])
    weight, potential = kernel(basis.points(basis.cells))
    moments = basis.moments(potential * basis.weights[:, None])
    return basis.mass(weight * basis.weights), basis.project(moments)
