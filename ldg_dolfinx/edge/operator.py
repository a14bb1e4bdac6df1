"""The edge scheme on a mesh, as a function of the stored density P, which determines w."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..algebra.blocks import Blocks
from ..constants import HYSTERESIS, NEGLIGIBLE, NOISE, WALL_PENALTY
from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..forms.edge import EdgePhysics, three_equations
from ..forms.walls import Wall
from ..memo import latest
from ..parallel import any_rank, total
from ..symbolic import Expr
from ..terms.catalogue import shared_terms
from ..terms.context import Context, Start
from ..terms.drift import ShockDamping
from ..terms.operator import Operator
from ..terms.term import PRODUCTION, Evaluation
from .conductances import faster_sides
from .contacts import Contacts
from .diffusion import EdgeDiffusion, Storage
from .flattening import Flattening
from .force import Force
from .fronts import Fronts
from .gradient import Gradient
from .kirchhoff import Kirchhoff
from .means import Averages, Means
from .mending import Mending
from .moments import Moments
from .penalty import Penalty
from .point import EdgePoint
from .rate import Rate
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
        self._gradient = Gradient(own, closed, self._faster)
        self._force = Force(own, self._gradient)
        self._edge = edge = EdgePhysics(physics, self._force.function, own.rough.smooth)

        penalty = Penalty(edge, own.faces, closed, own.averages)
        diffusion = EdgeDiffusion(own, edge, self._gradient, self._force, fronts, penalty)
        self.limiter, self._averages = diffusion.limiter, Averages(own, edge)
        self._moments = Moments(own, diffusion.cells)
        numbers = range(len(own.rough.terms))
        self._rough = [Kirchhoff(own, k, edge, diffusion, closed) for k in numbers]
        contacts = [Contacts(own, edge, jumps)] if any_rank(basis.comm, jumps.any()) else []
        shocks = [ShockDamping(own, diffusion.places)] if physics.drifts else []
        voids = [Voids(own)] if own.problem.confine and not pin else []
        terms = [*shared_terms(own, diffusion, edge, pin=pin), *contacts, *shocks, *self._rough]
        self._of_rate = [diffusion.walls, diffusion, *terms]
        self.renews_each_substep = bool(shocks or self._rough)
        """These terms' coefficients follow a front. The limiter's and the fading's last longer."""
        self.mending = Mending(own, closed)
        terms += [Storage(own), penalty, diffusion.fading, *voids, Flattening(own)]
        super().__init__(own, diffusion, terms)

    @latest
    def suits(self, scales: Scales) -> bool:
        """Whether the faces that were one-sided still are."""
        faster = faster_sides(self.discretization.faces, scales.conductivity)
        return not any_rank(self.basis.comm, (faster != self._faster).any())

    @cached_property
    def rate(self) -> Rate:
        return Rate(self.discretization, self._of_rate, self._point)

    def point(self, X: np.ndarray, context: Context, near: Evaluation | None) -> EdgePoint:
        return self._point(X, self.basis.with_ghosts(X), context)

    def _point(self, X: np.ndarray, ghosted: np.ndarray, context: Context) -> EdgePoint:
        self._force.follow(context.time)
        settings, traces, before = self._prepared(context)
        given = context, settings, self.stiffness(context), X, ghosted
        return EdgePoint(*given, before, traces, self._means_at, self._W_at)

    def _means_at(self, point: EdgePoint) -> Means:
        self._hold(point.context.variables)
        return self._averages.of(point.ghosted, point.settings)

    def _W_at(self, point: EdgePoint) -> np.ndarray:
        self._hold(point.context.variables)
        return self._moments.invert(point.X, point.means, point.context, None, _guess_of_W(point))

    def add_jacobian(self, found: Evaluation, blocks: Blocks, *, whole: bool = True) -> None:
        self._hold(found.point.context.variables)
        self._force.follow(found.point.context.time)
        super().add_jacobian(found, blocks, whole=whole)

    def concluded(self, found: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """The first keeps within P's own ranges. The entropy is that of P's w without them, since
        it would rise whenever a range is widened.

        The first is a new object on every rank, or only some would find it in the memos, and the
        others would wait for them.
        """
        point, context = found.point, found.point.context
        ranges = self.fronts.ranges(found.U, context.scales, context.time)
        P, means = self._result(found)
        free = self._moments.invert(P, means, context, None, _guess_of_W(point))
        if ranges.local is None:
            return (W := free[:]), W
        return self._moments.confined(P, means, context, ranges, free)[:], free

    def rough_W(self, found: Evaluation) -> np.ndarray:
        point = found.point
        W = self.discretization.potential.at(point.context.time).V.copy()
        W[..., 0] += point.means.levels[: len(W)] / self.basis.constant
        return W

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
        return predicted

    def mended(self, found: Evaluation) -> tuple[Evaluation, np.ndarray | float]:
        U, lent, _ = self.mending(found.U, found.point.stiffness)
        return replace(found, U=U), lent

    def masses(self, found: Evaluation) -> np.ndarray:
        """With the floors."""
        cells, N, _ = found.U.shape
        return self.discretization.volumes @ self._result(found)[1].parts[:cells, :N]

    @latest
    def _result(self, found: Evaluation) -> tuple[np.ndarray, Means]:
        """P and its means after the mending and any mass correction, which its point lacks."""
        P = self.discretization.stored(found.U)
        return P, self._averages.of(self.basis.with_ghosts(P), found.point.settings)

    def may_stop(self, found: Evaluation) -> bool:
        """Reactions can multiply what is too small for the tolerance, so that is checked apart."""
        return not self._has_unseen_seed(found.point.context)

    @latest
    def _has_unseen_seed(self, context: Context) -> bool:
        return self.seed_growth(context, NEGLIGIBLE * self._parts.bounded) > 0

    def seed_growth(self, context: Context, share: np.ndarray | float = 1 / HYSTERESIS) -> float:
        """As `unseen_growth`, from the reactions' tangent at the start alone, for the parts that
        are below this `share` of their sizes."""
        (_, traces, before), start = self._prepared(context), context.start
        assert start and before
        if not self.discretization.physics.structure.reacts:
            return 0.0
        between = traces, share * self._parts.sizes(context.scales.density)
        return self.fronts.growth(self._distances(start, context), between, before)

    def unseen_growth(self, found: Evaluation, distances: np.ndarray, dt: float) -> float:
        """The fastest rate at which reactions multiply a part that the error's norm hardly sees.

        Where it is resolved, such a part sets the speed of an invasion.
        """
        if not self.discretization.physics.structure.reacts:
            return 0.0
        point, scales = found.point, found.point.context.scales
        between = point.traces, self._parts.sizes(scales.density) / HYSTERESIS
        return self.fronts.growth(distances, between, point.means, point.before, dt)

    def _distances(self, state: Start, context: Context) -> np.ndarray:
        return self.fronts.distances(state.W, state.U, context.scales, context.time)

    def forced(self, found: Evaluation) -> np.ndarray | None:
        """By data that go on draining an empty cell, which the mending would hide."""
        own, parts, point = self.discretization, self._parts, found.point
        means = point.means.parts[: len(point.X)]
        negligible = NOISE * parts.sizes(point.context.scales.density)
        suspect = parts.bounded & (means < negligible)
        if not any_rank(self.basis.comm, suspect.any()):
            return None
        densities = means[:, : parts.species]
        suspect &= self._drain(found, densities) > NEGLIGIBLE * np.outer(own.volumes, negligible)
        if not any_rank(self.basis.comm, suspect.any()):
            return None
        # A law that vanishes with the density still drains the points at which P is positive.
        cells, flat = suspect.any(axis=1), point.X.copy()
        flat[cells] = 0
        flat[cells, :, 0] = (
            np.where(suspect[:, : parts.species], 0, densities)[cells] / self.basis.constant
        )
        losses = self._drain(self.evaluate(flat, point.context), flat[..., 0] * self.basis.constant)
        masses = total(self.basis.comm, np.maximum(losses * suspect, 0).sum(axis=0))
        return masses / (negligible * own.volume)

    def _drain(self, found: Evaluation, means: np.ndarray) -> np.ndarray:
        """By cell and part, the mass that the data take in the stage."""
        gains = self.basis.integrals(found.gains(PRODUCTION))
        for term in self.terms:
            gains = gains + term.forcing(found.point, means)
        return -found.point.context.tau * gains @ self._parts.slopes.T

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
        zeta = self._gradient(basis.with_ghosts(physics.fields.driven(found.W)))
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
        fluxes = self.discretization.operators.fluxes(self._gradient.sides)
        return three_equations(w, fields, tests, self._edge, fluxes, walls, tau=tau, pull=pull)


def _guess_of_W(point: EdgePoint) -> tuple[np.ndarray, np.ndarray] | None:
    """The W from which the stage set out, with the levels of its means."""
    start = point.context.start
    return (start.W, point.before.levels) if start and start.solved and point.before else None
