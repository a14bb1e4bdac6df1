"""The edge scheme on a mesh, as a function of the stored density P, which determines w."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank, total
from ...base.thresholds import HYSTERESIS, NEGLIGIBLE, NOISE
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...physics.catalogue import terms_of_effects
from ...physics.discretization import Discretization
from ...physics.interfaces.blocks import Blocks
from ...physics.interfaces.context import Context, Start
from ...physics.interfaces.effect import SchemeParts
from ...physics.interfaces.operator import Conclusion, Operator
from ...physics.interfaces.state import EDGE
from ...physics.interfaces.term import PRODUCTION, Evaluation
from ...physics.scales.scales import Scales
from ...physics.walls.forms import Wall
from .conductances import WALL_PENALTY, faster_sides
from .contacts import Contacts
from .diffusion import EdgeDiffusion, Storage
from .equations import EdgeEquations, three_equations
from .flattening import Flattening
from .force import Force
from .fronts import FrontFinder
from .gradient import Gradient
from .iterate import EdgeIterate
from .kirchhoff import Kirchhoff
from .limiter import Limiter
from .means import Averages, Means
from .mending import Mending
from .moments import Moments
from .penalty import EdgePenalty
from .rate import Rate
from .voids import Voids


class _Outset(NamedTuple):
    """What the scheme takes from the start of a stage: the `before` and `limits` of its points."""

    before: Means
    limits: np.ndarray


class EdgeOperator(Operator):
    """Its one-sided faces are those of these `scales`. `trace` is the share of a species' size
    that does not react."""

    scheme = EDGE
    solves_for_density = True
    limiter: Limiter

    def __init__(
        self,
        own: Discretization,
        fronts: FrontFinder,
        scales: Scales,
        trace: float,
        *,
        pin: bool = True,
    ) -> None:
        equations, basis, closed = own.equations, own.basis, own.closed
        self._parts, self._trace, self.fronts = equations.parts, trace, fronts
        jumps = np.zeros(len(closed), bool)
        if equations.has_potential:
            jumps = own.potential.jumps(own.faces, scales.w).any(axis=1)
            closed = closed | np.outer(jumps, scales.stored)
        self._faster = faster_sides(own.faces, scales)
        self._gradient = Gradient(own, closed, self._faster)
        self._force = Force(own, self._gradient)
        self._edge = edge = EdgeEquations(equations, self._force.function, own.rough.smooth)

        penalty = EdgePenalty(edge, own.faces, closed, own.averages)
        diffusion = EdgeDiffusion(own, edge, self._gradient, self._force, fronts, penalty)
        self.limiter, self._averages = diffusion.limiter, Averages(own, edge)
        self._moments = Moments(own, diffusion.cells)
        numbers = range(len(own.rough.terms))
        self._rough = [Kirchhoff(own, k, edge, diffusion, closed) for k in numbers]
        contacts = [Contacts(own, edge, jumps)] if any_rank(basis.comm, jumps.any()) else []
        voids = [Voids(own)] if own.problem.confine and not pin else []
        terms = terms_of_effects(own, SchemeParts(diffusion, edge, self.solves_for_density, pin))
        terms += [*contacts, *self._rough]
        self._of_rate = [diffusion.walls, diffusion, *terms]
        self.renews_each_substep = any(term.follows_fronts for term in terms)
        """These terms' coefficients follow a front. The limiter's and the fading's last longer."""
        self.mending = Mending(own, closed)
        terms += [Storage(own), penalty, diffusion.fading, *voids, Flattening(own)]
        super().__init__(own, diffusion, terms)

    def suits(self, scales: Scales) -> bool:
        """Whether the faces that were one-sided still are."""
        return not any_rank(self.basis.comm, self._has_other_sides(scales))

    @keeps_last_result
    def _has_other_sides(self, scales: Scales) -> bool:
        return bool((faster_sides(self.discretization.faces, scales) != self._faster).any())

    @cached_property
    def rate(self) -> Rate:
        return Rate(self.discretization, self._of_rate, self._point)

    def freeze(self, context: Context) -> _Outset:
        assert context.start
        P = self.basis.with_ghosts(self.coordinates(context.start))
        settings = self._settings(context.frozen_instant, context.scales, None)
        return _Outset(self._averages.of(P, settings), self.limiter.limits(context))

    def iterate(self, X: np.ndarray, context: Context) -> EdgeIterate:
        return self._point(X, self.basis.with_ghosts(X), context)

    def _point(self, X: np.ndarray, ghosted: np.ndarray, context: Context) -> EdgeIterate:
        self._force.load(context.instant)
        outset = context.frozen.coefficients[self] if context.frozen else None
        return EdgeIterate(
            context=context,
            settings=self.settings(context),
            stiffness=self.stiffness(context),
            X=X,
            ghosted=ghosted,
            before=outset.before if outset else None,
            traces=self._traces(context.scales),
            limits=outset.limits if outset else self.limiter.limits(context),
            find_means=self._means_at,
            find_W=self._W_at,
        )

    def _means_at(self, point: EdgeIterate) -> Means:
        return self._averages.of(point.ghosted, point.settings)

    def _W_at(self, point: EdgeIterate) -> np.ndarray:
        return self._moments.invert(point.X, point.means, point.context, None, _guess_of_W(point))

    def add_jacobian(self, found: Evaluation, blocks: Blocks, *, whole: bool = True) -> None:
        self._force.load(found.iterate.context.instant)
        super().add_jacobian(found, blocks, whole=whole)

    def remainder(self, found: Evaluation) -> np.ndarray:
        self._force.load(found.iterate.context.instant)
        return super().remainder(found)

    def concluded(self, found: Evaluation) -> Conclusion:
        """The reported w keeps within P's own ranges. The entropy is that of P's w without them,
        since it would rise whenever a range is widened. The masses include the floors."""
        own, point, context = self.discretization, found.iterate, found.iterate.context
        ranges = self.fronts.ranges(found.U, context.scales, context.instant)
        # The point lacks the mending and any mass correction.
        P = own.stored(found.U)
        means = self._averages.of(self.basis.with_ghosts(P), point.settings)
        free = self._moments.invert(P, means, context, None, _guess_of_W(point))
        W = self._moments.confined(P, means, context, ranges, free)
        masses = own.volumes @ means.parts[: len(P), : own.equations.size]
        return Conclusion(W, free, masses, ranges, self.fronts.distances(W, ranges))

    def rough_W(self, found: Evaluation) -> np.ndarray:
        point = found.iterate
        W = self.discretization.potential.at(point.context.instant).V.copy()
        W[..., 0] += point.means.levels[: len(W)] / self.basis.constant
        return W

    def settings(self, context: Context) -> np.ndarray:
        return self._settings(context.instant, context.scales, context.easing.smoothing)

    @keeps_last_result
    def _settings(self, instant: Instant, scales: Scales, smoothing: float | None) -> np.ndarray:
        return np.concatenate([instant.settings, self._own_settings(scales, smoothing)])

    @keeps_last_result
    def _traces(self, scales: Scales) -> np.ndarray:
        """By part, the amount that does not react."""
        return self._parts.traces(scales.density, self._trace)

    @keeps_last_result
    def _own_settings(self, scales: Scales, smoothing: float | None) -> np.ndarray:
        added = None
        if smoothing is not None:
            added = smoothing * scales.diffusivity * scales.mobile * scales.stored
            for members in self._parts.shares != 0:  # unequal ones would overfill their room
                added[members] = added[members].max()
        return self._edge.settings(scales.density, self._trace, added)

    def diffusive_rates(self, scales: Scales, others: Any) -> tuple[np.ndarray, np.ndarray]:
        basis = self.basis
        h, resolution = basis.diameters[: basis.owned, None], (basis.degree + 1) ** 2
        per_weight = (basis.volumes / self.discretization.volumes)[:, None]
        rates = scales.conductivity * resolution * per_weight / h**2
        pull = resolution * (scales.conductivity > 0) / h
        return WALL_PENALTY * pull, WALL_PENALTY * (rates + others)

    @keeps_last_result
    def coordinates(self, state: Start) -> np.ndarray:
        return self.discretization.stored(state.U)

    def guess(self, context: Context, predicted: np.ndarray) -> np.ndarray:
        return predicted

    def mended(self, found: Evaluation) -> tuple[Evaluation, np.ndarray | float]:
        if not self.mending.is_needed(found.U, found.iterate.context.scales):
            return found, 0.0
        U, lent, _ = self.mending(found.U, self.mending.lenders(found.iterate.stiffness))
        return replace(found, U=U), lent

    def may_stop_early(self, context: Context) -> bool:
        """Reactions can multiply what is too small for the tolerance, so that is checked apart."""
        return not self.seed_growth(context, NEGLIGIBLE * self._parts.bounded) > 0

    def seed_growth(self, context: Context, share: np.ndarray | float = 1 / HYSTERESIS) -> float:
        """As `unseen_growth`, from the reactions' tangent at the start alone, for the parts that
        are below this `share` of their sizes."""
        if not self.discretization.equations.structure.reacts:
            return 0.0
        context, scales = self.prepare(context), context.scales
        assert context.start and context.frozen
        _, distances = self.fronts.at_start(context.start, scales, context.frozen_instant)
        between = self._traces(scales), share * self._parts.sizes(scales.density)
        return self.fronts.growth(distances, between, context.frozen.coefficients[self].before)

    def unseen_growth(self, found: Evaluation, distances: np.ndarray, dt: float) -> float:
        """The fastest rate at which reactions multiply a part that the error's norm hardly sees.

        Where it is resolved, such a part sets the speed of an invasion.
        """
        if not self.discretization.equations.structure.reacts:
            return 0.0
        point, scales = found.iterate, found.iterate.context.scales
        between = point.traces, self._parts.sizes(scales.density) / HYSTERESIS
        return self.fronts.growth(distances, between, point.means, point.before, dt)

    def forced(self, found: Evaluation) -> np.ndarray | None:
        """By data that go on draining an empty cell, which the mending would hide."""
        own, parts, point = self.discretization, self._parts, found.iterate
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
            gains = gains + term.forcing(found.iterate, means)
        return -found.iterate.context.tau * gains @ self._parts.slopes.T

    def units(self, scales: Scales, sizes: np.ndarray) -> list[np.ndarray]:
        sigma = sizes / scales.length
        return [sizes, sigma, scales.diffusivity * sigma]

    def results(self, found: Evaluation) -> list[np.ndarray]:
        equations, basis = self.discretization.equations, self.basis
        Sigma, Q = self.diffusion.coefficients(found)  # which loads the force
        kernel = equations.kernel(
            lambda _, edge, P, sigma: [edge.descent(edge.admissible(P), sigma)],
            *(Sigma.shape[1:2], Sigma.shape[1:3]),
            of=[self._edge],
        )
        given = basis.points(basis.cells), basis.at_points(found.iterate.X), basis.at_points(Sigma)
        moments = basis.moments(
            kernel(*given, at=found.iterate.settings)[0] * basis.weights[:, None, None]
        )
        zeta = self._gradient(basis.with_ghosts(equations.fields.driven(found.W)))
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


def _guess_of_W(point: EdgeIterate) -> tuple[np.ndarray, np.ndarray] | None:
    """The W from which the stage set out, with the levels of its means."""
    start = point.context.start
    return (start.W, point.before.levels) if start and start.solved and point.before else None
