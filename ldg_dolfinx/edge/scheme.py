"""The edge scheme as a function of the stored density P, which determines w cell by cell."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from ..discrete.discretization import Discretization
from ..discrete.operators import Operators
from ..discrete.patches import Patches
from ..discrete.scales import Scales
from ..fields.constraints import Constraints
from ..forms.walls import Wall
from ..jit.kernel import Kernel
from ..parallel import total
from ..symbolic import Expr
from ..systems.boundary import BoundaryTerms
from ..systems.packs import Packs
from ..systems.scheme import Blocks, Evaluation, Scaling
from ..systems.source import Source
from ..systems.system import Stage
from ..systems.transport import Transport
from .barrier import Barrier, Demands
from .cells import EdgeCells
from .constants import FACE_PENALTY, LOCAL_ERROR, NEGLIGIBLE, NOISE, SPREADING, STEEP, WALL_PENALTY
from .equations import EdgeTerms, three_equations
from .interfaces import Contacts, faster_sides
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
        self._volume, self.revision = total(basis.comm, self.volumes.sum()), 0
        self._inverse_mass = np.linalg.inv(self._mass)

        self._faces = faces = discretization.faces
        pairs = faces.cells.ravel(), faces.cells[:, ::-1].ravel()
        self._neighbours = csr_array((np.ones(faces.cells.size), pairs), (basis.local,) * 2)
        self._faster = faster_sides(faces, basis.with_ghosts(scales.conductivity))
        self._contacts: Contacts | None = None
        self._closed = discretization.closed
        self._fields, self.constraints = physics.fields, Constraints(discretization)
        drifts = physics.problem.medium.potential is not None
        if drifts:
            contacts = Contacts(discretization, scales.w)
            if total(basis.comm, contacts.closed.sum()):
                self._contacts = contacts
                self._closed = self._closed | np.outer(contacts.closed, scales.stored)

        operators = Operators(basis, discretization.space.alpha, discretization.root)
        self._fluxes = operators.on_faces(faces, self._closed, self._faster)
        self._patches = patches = Patches(basis, operators.gradients_by_species(self._fluxes))
        drift = basis.function(self.descent(self._potential)) if drifts else None
        self._terms = terms = EdgeTerms(physics, parts, drift)
        self.boundary = BoundaryTerms(
            discretization,
            lambda wall, P, pull: [terms.inflow(wall, P, pull), terms.excess(wall, P, pull)],
        )
        packs = Packs(basis, physics.size, patches, self.boundary.slots)
        self._cells = EdgeCells(terms, packs)
        self._moments = Moments(physics, packs, parts, self._mass, self._potential)
        self._averages = Averages(terms, parts, basis, self._mass)
        self._penalty = Penalty(terms, basis, faces, self._averages.rows)
        self._barrier = Barrier(basis, faces.cells, self.boundary.cells, parts, self._averages.rows)
        self._source = Source(discretization, patches)
        self._transport = Transport(
            discretization,
            lambda P, _: P,
            lambda P, _: terms.present(terms.admissible(ufl.as_vector(P))),
            coupled=False,
        )
        self._local = LocalTerms(basis, parts, self._mass)
        self.rescale(scales)

    def suits(self, scales: Scales) -> bool:
        """Whether the faces that were one-sided still are."""
        faster = faster_sides(self._faces, self.basis.with_ghosts(scales.conductivity))
        return not total(self.basis.comm, (faster != self._faster).any())

    def rescale(self, scales: Scales) -> None:
        basis, terms, self.scales = self.basis, self._terms, scales
        terms.sizes.value = scales.density
        terms.floors.value = self._parts.floors(scales.density)
        terms.traces.value = self.traces = self._parts.traces(scales.density, self._trace)
        self._moments.rescale(scales.w)

        resolution, h = (basis.degree + 1) ** 2, basis.diameters[: basis.owned, None]
        self.pull = self.boundary.pull = WALL_PENALTY * resolution * (scales.conductivity > 0) / h
        eta, mean = self._on_faces(scales.conductivity)
        self._penalty.eta[:] = FACE_PENALTY * eta * ~self._closed
        if self._contacts:
            self._contacts.rescale(eta * mean)
        self._follow_speeds()
        self._barrier.resume()

    def _follow_speeds(self) -> None:
        """The barrier and the fading must keep up with a flow as with diffusion."""
        basis, h = self.basis, self.basis.diameters[: self.basis.owned, None]
        per_conductivity = (basis.degree + 1) ** 2 * (basis.volumes / self.volumes)[:, None] / h**2
        conductivity = self.scales.conductivity + self._transport.rates() / per_conductivity
        rates = conductivity * per_conductivity
        self.stiffness = WALL_PENALTY * rates
        self._local.rescale(rates, self.traces)
        eta, mean = self._on_faces(conductivity)
        conductances = eta * mean * ~self._closed * self._faces.weights.sum(axis=1)[:, None]
        across = self.stiffness * self.volumes[:, None]
        self._barrier.rescale(conductances, across, self.volumes, self.scales.density)

    def _on_faces(self, conductivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain mean is second. Times the first it is (p + 1)²/h times the harmonic one, so
        that nothing enters a cell in which it cannot move."""
        sides = self.basis.with_ghosts(conductivity)[self._faces.cells.T]
        mean = sides.mean(axis=0)
        balance = np.where(mean > 0, (sides / mean).prod(axis=0), 0)
        return (self.basis.degree + 1) ** 2 * balance / self._faces.h[:, None], mean

    def set_time(self, time: float) -> None:
        self.load = self._source.at(time)
        if self._transport.flow and self._transport.flow.follow_clock():
            self._follow_speeds()

    def forcing(self, P: np.ndarray, production: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The rate of mass that data force on each cell: reactions, sources, given fluxes, and
        what a converging flow would add if the neighbours and the walls had the same `means`."""
        flow, self._terms.carrying.value = self._transport.flow, 0
        rates = self.basis.integrals(production + self.boundary.given_inflow(P))
        self._terms.carrying.value = 1
        return rates - means * flow.expansion(self.scales.length) if flow else rates

    def follow(self, W: np.ndarray, P: np.ndarray, flattening: np.ndarray | None = None) -> None:
        """Prepare a step from this state, in which cells may flatten at these rates."""
        self._start = self.basis.with_ghosts(P)
        means = self._averages.of(self._start)
        self._local.tangent, parts = means.tangent[: len(P)], means.parts[: len(P)]
        tiny = (parts > self.traces) & (parts < NEGLIGIBLE * self._parts.sizes(self.scales.density))
        self._resolved = self.distances(W, 2) > 1
        cells = np.flatnonzero(
            (tiny & self._parts.bounded).any(axis=1) & self._resolved.any(axis=1)
        )
        self._seeded = (means.growth(cells, self.traces) > 0).any()
        if flattening is not None or self._local.flattening is not None:
            self.revision += 1
        self._local.flattening = (
            None if flattening is None else np.outer(flattening, self.scales.stored)
        )
        self._lacking = self._lack(P)

    def follow_like(self, other: "EdgeScheme") -> None:
        """Prepare the same step as the scheme of a like problem."""
        if self._terms.physics.structure.reactions:
            self._local.tangent = self._averages.of(other._start).tangent[: self.basis.owned]
        self._local.flattening = other._local.flattening

    def drop_barrier(self) -> None:
        self._barrier.suspend()

    def lift(self, share: float | None) -> None:
        """Add this share of each diffusivity to A, and hold A in the Jacobian, until None is given.

        A share above 0 also suspends the barrier, so no front stands in the way of an iteration.
        """
        lifts = self.scales.diffusivity * self.scales.mobile * self.scales.stored
        for members in self._parts.shares != 0:  # unequal ones would overfill their room
            lifts[members] = lifts[members].max()
        self._terms.lift.value = (share or 0) * lifts
        self._terms.exactness.value = float(share is None)
        if share:
            self._barrier.suspend()
        else:
            self._barrier.resume()
        self.revision += 1

    @contextmanager
    def unbarred(self) -> Iterator[None]:
        self._barrier.suspend()
        try:
            yield
        finally:
            self._barrier.resume()

    def draws(self, found: EdgeEvaluation) -> bool:
        """Whether the barrier would act on this state."""
        return bool(total(self.basis.comm, len(self._barrier.demands(found.P, found.inflow).parts)))

    def admitted(self, X: np.ndarray, tau: float) -> np.ndarray:
        """X, which was found without the barrier, as that leaves it."""
        with self.unbarred():
            self._barrier.demands(self.basis.with_ghosts(X), np.zeros(X.shape))
        return X + self._barrier.settled(X, np.zeros(X.shape), tau, by_newton=False)

    def blurs(self, stage: Stage) -> bool:
        """A difference would step over the barrier's kinks."""
        return False

    def may_stop(self, evaluation: EdgeEvaluation, residual: np.ndarray) -> bool:
        """Reactions can multiply what is too small for the tolerance, so that is checked apart."""
        basis, N = self.basis, self._parts.species
        if self._terms.physics.structure.reacts:
            floors = np.outer(self.volumes, basis.constant * self.traces[:N])
            sizes, misses = (np.einsum("cia,cia->ci", v, v) for v in (evaluation.U, residual))
            off = (misses > LOCAL_ERROR**2 * (sizes + floors**2)) & self._parts.bounded[:N]
            if total(basis.comm, self._seeded or (off & self._resolved).any()):
                return False
        lack = self._lack(evaluation.P[: self.basis.owned]) - self._lacking
        return bool((lack <= NOISE / 10 * self._parts.sizes(self.scales.density)).all())

    def _lack(self, P: np.ndarray) -> np.ndarray:
        """By part, how far the cells' means are beyond the edge, on average."""
        means = self._parts.of(np.einsum("cia,ca->ci", P, self._averages.rows[: len(P)]))
        lacks = total(self.basis.comm, self.volumes @ np.maximum(-means, 0))
        return lacks * self._parts.bounded / self._volume

    def ease(self, share: float) -> None:
        self._barrier.ease(share)

    def distances(self, W: np.ndarray, most: int) -> np.ndarray:
        """By cell and species, how many faces lie on the way to a steep w, up to `most`."""
        basis = self.basis
        slopes = np.sqrt((W - self._potential) ** 2 @ self._moments.stress**2)
        near = (slopes > STEEP * self.scales.w) & self._parts.bounded[: W.shape[1]]
        distances = most - near
        for _ in range(most - 1):
            near |= basis.sum_ghosts(self._neighbours @ basis.with_ghosts(near.astype(float))) > 0
            distances -= near
        return distances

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
        wall_q = self._patches.by_cell(Q, boundary.fixed_cells)
        boundary.subtract_flux(wall_q, inflow)

        ghosted = basis.with_ghosts(W)
        remainder = self._penalty.moments(P, means.stored)
        demands = self._barrier.demands(P, inflow)
        returned = self._barrier.add_moments(demands, remainder)
        if self._contacts:
            self._contacts.add_moments(ghosted, remainder)
        divergence += remainder
        driving, N = self._fields.driven(ghosted), self._fields.first
        diffusion, fading = np.vdot(driving[:, :N], divergence[:, :N]), self._local.damping(X, R)

        works = {}
        if self._transport:
            moved = np.zeros(P.shape)
            works = self._transport.add_moments(P, ghosted, moved)
            remainder, divergence = remainder + moved, divergence + moved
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
            rates={
                "diffusion": diffusion,
                "regularization": np.vdot(driving[:owned], fading),
                **works,
            },
            regularization_mass=np.zeros(X.shape[1]),
            mass=self.volumes @ means.parts[:owned, : X.shape[1]],
            wall_q=wall_q,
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
        slopes = self._moments.differentiate(P[: len(W)], means.parts, part_slopes, W, steep)
        dW, dR = map(self._moments.dense, slopes)
        self._penalty.add_jacobian(P, means.stored, scaling, blocks)
        self._barrier.add_jacobian(evaluation.demands, scaling, blocks)
        if self._contacts:
            ghosted = self.basis.with_ghosts
            self._contacts.add_jacobian(ghosted(W), ghosted(dW), scaling, blocks)
        self._local.add_jacobian(dR, steep, means, scaling, blocks)
        self._transport.add_jacobian(P, scaling, blocks)
        self.constraints.add_jacobian(self.stiffness * self.volumes[:, None], scaling, blocks)
        return dW

    def add_jacobian(self, evaluation: EdgeEvaluation, scaling: Scaling, blocks: Blocks) -> None:
        dW = self.add_remainder(evaluation, scaling, blocks)
        lifting = self.boundary.add_jacobian(evaluation.P, scaling, blocks)
        for patch, matrices in self._cells.jacobian(
            scaling, evaluation.W, evaluation.P, evaluation.Sigma, dW, lifting, self.boundary.trace
        ):
            blocks.add(patch, patch, matrices)

    def spreads(self, evaluation: EdgeEvaluation, tau: float) -> np.ndarray:
        """Not where the barrier holds a mean: it would turn a correction into a far larger one."""
        basis, demands = self.basis, evaluation.demands
        held = np.zeros(evaluation.means.stored.shape)
        np.add.at(held, demands.cells[:, 0], self._parts.slopes[demands.parts] != 0)
        passed = tau * basis.sum_ghosts(self._penalty.conductances(evaluation.means.stored))
        return (basis.sum_ghosts(held) == 0) & (passed > SPREADING * self.volumes[:, None])

    def prepare(self) -> None:
        self._cells.prepare()

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(cells, cells) for cells in (self._patches.by_row(), self._faces.cells)]

    def guess(self, X: np.ndarray, predicted: np.ndarray, tau: float) -> np.ndarray:
        self._barrier.demands(self.basis.with_ghosts(X), np.zeros(X.shape))
        return X + self._barrier.settled(X, predicted - X, tau, by_newton=False)

    def restrained(
        self, X: np.ndarray, update: np.ndarray, tau: float, *, wary: bool = False
    ) -> tuple[np.ndarray, bool]:
        if wary:
            return self._barrier.stopped(X, update), False
        return self._barrier.settled(X, update, tau, by_newton=True), False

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
            lambda P, sigma: [self._terms.whole_descent(self._terms.admissible(P), sigma)],
            W.shape[1:2],
            Sigma.shape[1:3],
        )
        (sigma,) = kernel(basis.points(basis.cells), basis.at_points(P), basis.at_points(Sigma))
        moments = basis.moments(sigma * basis.weights[:, None, None])
        return [self.descent(self._fields.driven(W)), basis.project(moments), Q]

    def coordinates(self, W: np.ndarray, U: np.ndarray) -> np.ndarray:
        return self.stored(U)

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
