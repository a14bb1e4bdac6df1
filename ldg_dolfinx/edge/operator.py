"""The edge scheme on a mesh, as a function of the stored density P, which determines w."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..constants import EARLY_LEAK, HYSTERESIS, NEGLIGIBLE, NOISE, SHARE, SPREADING, WALL_PENALTY
from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..forms.edge import EdgePhysics, three_equations
from ..forms.walls import Wall
from ..memo import latest
from ..parallel import any_rank, total
from ..spaces.patches import Patches
from ..symbolic import Expr
from ..terms.catalogue import shared_terms
from ..terms.context import Context, Start
from ..terms.drift import ShockDamping
from ..terms.operator import Operator
from ..terms.term import PRODUCTION, STORED, Evaluation
from .conductances import faster_sides
from .contacts import Contacts
from .diffusion import EdgeDiffusion
from .force import Force
from .fronts import Fronts
from .kirchhoff import Kirchhoff
from .means import Averages, Means
from .moments import Moments
from .penalty import Penalty
from .point import EdgePoint
from .positivity import PositivityFlux
from .relaxation import Relaxation
from .voids import Voids


class EdgeOperator(Operator):
    """Its one-sided faces are those of these `scales`. `trace` is the share of a species' size
    that does not react."""

    edge = True

    def __init__(
        self, own: Discretization, fronts: Fronts, scales: Scales, trace: float, *, pin: bool = True
    ) -> None:
        physics, basis, closed = own.physics, own.basis, own.closed
        self._parts, self._trace, self.fronts = physics.parts, trace, fronts
        jumps = np.zeros(len(closed), bool)
        if physics.has_potential:
            jumps = own.potential.jumps(own.faces, scales.w).any(axis=1)
            closed = closed | np.outer(jumps, scales.stored)
        self._faster = faster_sides(own.faces, scales.conductivity)
        self._sides = own.operators.sides(closed, self._faster)
        self._patches = Patches(basis, own.operators.gradients(self._sides))
        self._force = Force(own, self._patches)
        self._edge = edge = EdgePhysics(physics, self._force.function, own.rough.smooth)

        diffusion, self._averages = EdgeDiffusion(own, self._patches, edge), Averages(own, edge)
        self._moments = Moments(own, diffusion.packs)
        self._penalty = Penalty(edge, own.faces, closed, own.averages)
        self._positivity = PositivityFlux(own, closed, diffusion.walls.cells)
        numbers = range(len(own.rough.terms))
        self._rough = [Kirchhoff(own, k, edge, diffusion, closed) for k in numbers]
        contacts = [Contacts(own, edge, jumps)] if any_rank(basis.comm, jumps.any()) else []
        shocks = [ShockDamping(own)] if physics.drifts else []
        voids = [Voids(own)] if own.problem.confine and not pin else []
        # The positivity flux comes after all inflows.
        terms = [
            self._penalty,
            *contacts,
            *shocks,
            *voids,
            *self._rough,
            self._positivity,
            Relaxation(own),
        ]
        super().__init__(own, diffusion, shared_terms(own, diffusion, edge, pin=pin) + terms)

    @latest
    def suits(self, scales: Scales) -> bool:
        """Whether the faces that were one-sided still are."""
        faster = faster_sides(self.discretization.faces, scales.conductivity)
        return not any_rank(self.basis.comm, (faster != self._faster).any())

    def point(self, X: np.ndarray, context: Context, near: Evaluation | None) -> EdgePoint:
        self._force.follow(context.time)
        P, (settings, traces, before) = self.basis.with_ghosts(X), self._prepared(context)
        means = self._averages.of(P, settings)
        guess = known = None
        if near:
            guess = near.point.W, near.point.means.levels
            # In one stage, w depends on P alone.
            if near.point.before is before and near.point.context.variables is context.variables:
                known = near.point.X, near.point.R
        elif before and context.start and context.start.solved:
            guess = context.start.W, before.levels
        W, R = self._moments.invert(X, means, context, self._reach(context), guess, known)
        if before is None:
            before = means._replace(tangent=np.zeros(means.tangent.shape))
        return EdgePoint(
            context, settings, self.stiffness(context), X, P, W, means, R, before, traces
        )

    def linearized(self, point: EdgePoint, within: np.ndarray | None) -> EdgePoint:
        self._force.follow(point.context.time)
        part_slopes = self._averages.slopes(point.means, point.settings)
        given = point.X, point.W, point.R, point.means, part_slopes, point.context
        slopes = self._moments.differentiate(*given, self._reach(point.context), within)
        return replace(point, slopes=slopes, within=within)

    def _reach(self, context: Context) -> np.ndarray | None:
        """It is that of the stage's start, so that w depends on its own cell's P alone."""
        start = context.start
        return self._reach_from(start, context.scales, context.time) if start else None

    @latest
    def _reach_from(self, start: Start, scales: Scales, time: float) -> np.ndarray | None:
        return self.fronts.ranges(start.U, scales, time).overall

    def concluded(self, found: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """The first keeps within P's own ranges. The entropy is that of P's w without them, since
        it would rise whenever a range is widened.

        The first is a new object on every rank, or only some would find it in the memos, and the
        others would wait for them.
        """
        context = found.point.context
        ranges = self.fronts.ranges(found.U, context.scales, context.time)
        P = self.discretization.stored(found.U)
        ghosted = self.basis.with_ghosts(P)
        if ranges.local is None and self._reach(context) is None:
            return (W := found.W[:]), W
        means = self._averages.of(ghosted, found.point.settings)

        free = found.W
        if self._reach(context) is not None:
            free, _ = self._moments.invert(P, means, context, None, (found.W, means.levels))
        return self._moments.confined(P, means, context, ranges, free)[:], free

    def settings(self, context: Context) -> np.ndarray:
        return self._prepared(context)[0]

    def _prepared(self, context: Context) -> tuple[np.ndarray, np.ndarray, Means | None]:
        """The settings, the traces, and the means from which the stage sets out."""
        time, scales, start = context.time, context.scales, context.start
        before = self._means_of(start, time, scales) if start else None
        return *self._at(time, scales, context.easing.smoothing), before

    @latest
    def _means_of(self, start: Start, time: float, scales: Scales) -> Means:
        P = self.basis.with_ghosts(self.coordinates(start))
        return self._averages.of(P, self._at(time, scales, None)[0])

    @latest
    def _at(
        self, time: float, scales: Scales, smoothing: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        settings, traces = self._of_scales(scales, smoothing)
        return np.concatenate([[time], settings[1:]]), traces

    @latest
    def _of_scales(self, scales: Scales, smoothing: float | None) -> tuple[np.ndarray, np.ndarray]:
        added = None
        if smoothing is not None:
            added = smoothing * scales.diffusivity * scales.mobile * scales.stored
            for members in self._parts.shares != 0:  # unequal ones would overfill their room
                added[members] = added[members].max()
        settings = self._edge.settings(0.0, scales.density, self._trace, added)
        return settings, self._parts.traces(scales.density, self._trace)

    def diffusive_rates(self, scales: Scales, others: Any) -> tuple[np.ndarray, np.ndarray]:
        basis = self.basis
        h, resolution = basis.diameters[: basis.owned, None], (basis.degree + 1) ** 2
        per_weight = (basis.volumes / self.discretization.volumes)[:, None]
        rates = scales.conductivity * resolution * per_weight / h**2
        pull = resolution * (scales.conductivity > 0) / h
        return WALL_PENALTY * pull, WALL_PENALTY * (rates + others)

    @latest
    def coordinates(self, state: Start) -> np.ndarray:
        return self.discretization.stored(state.U)

    def guess(self, context: Context, predicted: np.ndarray) -> np.ndarray:
        assert context.start
        given = self.stiffness(context), context.tau, predicted
        return self._positivity.admit(*given, self.coordinates(context.start))

    def admit(self, context: Context, X: np.ndarray) -> np.ndarray:
        return self._positivity.admit(self.stiffness(context), context.tau, X, None)

    def masses(self, found: Evaluation) -> np.ndarray:
        """With the floors, and with what a mass correction has added to U."""
        (cells, N, _), parts = found.U.shape, found.point.means.parts
        corrections = self.basis.masses(found.U - found.ledger[STORED, :cells])
        return self.discretization.volumes @ parts[:cells, :N] + corrections

    def may_stop(self, found: Evaluation, residual: np.ndarray) -> bool:
        """Reactions can multiply what is too small for the tolerance, so that is checked apart."""
        context, fronts = found.point.context, self.fronts
        seeded, lacking = self._outset(context)
        if seeded:
            return False
        if self.discretization.physics.structure.reacts:
            distances = self._distances(context.start, context)
            if fronts.in_doubt(distances, found.point.traces, found.U, residual):
                return False
        leaks = fronts.shortfall(found.U, context.scales.density) - lacking
        return max(leaks.tolist()) <= EARLY_LEAK

    @latest
    def _outset(self, context: Context) -> tuple[bool, np.ndarray]:
        """Whether a seed grows that the tolerance cannot see, and what the means lack already."""
        (_, traces, before), scales, start = self._prepared(context), context.scales, context.start
        assert start and before
        lacking = self.fronts.shortfall(start.U, scales.density)
        if not self.discretization.physics.structure.reacts:
            return False, lacking
        tiny = NEGLIGIBLE * self._parts.sizes(scales.density) * self._parts.bounded
        distances = self._distances(start, context)
        return self.fronts.growth(distances, (traces, tiny), before) > 0, lacking

    def unseen_growth(self, found: Evaluation, dt: float) -> float:
        """The fastest rate at which reactions multiply a part that the error's norm hardly sees.

        Where it is resolved, such a part sets the speed of an invasion.
        """
        if not self.discretization.physics.structure.reacts:
            return 0.0
        point, scales = found.point, found.point.context.scales
        between = point.traces, self._parts.sizes(scales.density) / HYSTERESIS
        return self.fronts.growth(
            self._distances(found, point.context), between, point.means, point.before, dt
        )

    def _distances(self, state: Start | Evaluation, context: Context) -> np.ndarray:
        return self.fronts.distances(state.W, state.U, context.scales, context.time)

    def is_constrained(self, found: Evaluation) -> bool:
        """Whether the positivity flux acts."""
        demands = found.memos[self._positivity]
        return demands is not None and any_rank(self.basis.comm, demands.links)

    def forced(self, found: Evaluation) -> np.ndarray | None:
        """By data that go on draining an empty cell, which the positivity flux would hide."""
        if not self.is_constrained(found):
            return None
        own, parts, point = self.discretization, self._parts, found.point
        means, sizes = point.means.parts[: len(point.X)], parts.sizes(point.context.scales.density)
        suspect = (found.memos[self._positivity].totals[0, : len(means)] > 0) & (
            means < SHARE * sizes
        )
        held = np.maximum(means, NOISE * sizes) * own.volumes[:, None]
        suspect &= self._drain(found, means[:, : parts.species]) > SHARE * held
        if not any_rank(self.basis.comm, suspect.any()):
            return None
        cells, flat = suspect.any(axis=1), point.X.copy()
        flat[cells] = 0
        flat[cells, :, 0] = means[cells, : parts.species] / self.basis.constant
        emptied = self._positivity.shifted(point, means, -(suspect * means), flat)
        losses = self._drain(
            self.evaluate(emptied, point.context, found), emptied[..., 0] * self.basis.constant
        )
        masses = total(self.basis.comm, np.maximum(losses * suspect, 0).sum(axis=0))
        return masses / (NOISE * sizes * own.volume)

    def _drain(self, found: Evaluation, means: np.ndarray) -> np.ndarray:
        """By cell and part, the mass that the data take in the stage."""
        gains = self.basis.integrals(found.gains(PRODUCTION))
        for term in self.terms:
            gains = gains + term.forcing(found.point, means)
        return -found.point.context.tau * gains @ self._parts.slopes.T

    def spreads(self, found: Evaluation) -> np.ndarray:
        """Not where a mean is held: that would turn a correction into a far larger one."""
        own, point, demands = self.discretization, found.point, found.memos[self._positivity]
        conductances = self.basis.sum_ghosts(
            self._penalty.conductances(point, found.memos[self._penalty])
        )
        spreads = point.context.tau * conductances > SPREADING * own.volumes[:, None]
        spreads |= own.rough.rows
        if demands is None:
            return spreads
        return spreads & ~((demands.totals[0, : len(spreads)] > 0) @ (self._parts.slopes != 0))

    def units(self, scales: Scales, sizes: np.ndarray) -> list[np.ndarray]:
        sigma = sizes / scales.length
        return [sizes, sigma, scales.diffusivity * sigma]

    def results(self, found: Evaluation) -> list[np.ndarray]:
        physics, basis = self.discretization.physics, self.basis
        Sigma, Q = self.diffusion.coefficients(found)
        kernel = physics.kernel(
            lambda _, edge, P, sigma: [edge.descent(edge.admissible(P), sigma)],
            *(Sigma.shape[1:2], Sigma.shape[1:3]),
            of=[self._edge],
        )
        given = basis.points(basis.cells), basis.at_points(found.point.X), basis.at_points(Sigma)
        moments = basis.moments(
            kernel(*given, at=found.point.settings)[0] * basis.weights[:, None, None]
        )
        zeta = self._patches.gradient(basis.with_ghosts(physics.fields.driven(found.W)))
        return [zeta, basis.project(moments), Q + basis.project(self._rough_fluxes(found))]

    def cell_inflows(self, found: Evaluation) -> np.ndarray:
        walls, Q = self.diffusion.walls, self.diffusion.wall_flux(found)
        return walls.by_wall(found, Q + self._rough_fluxes(found)[walls.fixed_cells])

    def _rough_fluxes(self, found: Evaluation) -> np.ndarray:
        """Their share of the moments of q."""
        Q = np.zeros((*found.U.shape[:2], self.basis.dimension, self.basis.size))
        for term in self._rough:
            Q[:, term.row] += found.memos[term].Q
        return Q

    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        fluxes = self.discretization.operators.fluxes(self._sides)
        return three_equations(w, fields, tests, self._edge, fluxes, walls, tau=tau, pull=pull)
