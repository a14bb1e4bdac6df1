"""The edge scheme on a mesh, as a function of the stored density P, which determines w."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank
from ...base.thresholds import NEGLIGIBLE
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...physics.catalogue import terms_of_effects
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.blocks import Blocks
from ...physics.interfaces.context import Context, Start
from ...physics.interfaces.effect import SchemeParts
from ...physics.interfaces.operator import Conclusion, Operator
from ...physics.interfaces.state import EDGE
from ...physics.interfaces.term import Evaluation, Term
from ...physics.scales.scales import Scales
from ...physics.walls.forms import Wall
from .conductances import WALL_PENALTY, faster_sides
from .contacts import Contacts
from .diffusion import EdgeDiffusion, Storage
from .draining import drain_of_empty_cells
from .equations import EdgeEquations
from .flattening import Flattening
from .force import PotentialForce
from .fronts import FrontFinder
from .gradient import Gradient
from .iterate import EdgeIterate
from .kirchhoff import Kirchhoff
from .limiter import Limiter
from .means import Means, MeansFinder
from .mending import Mending
from .moments import GuessOfW, MomentInverter
from .penalty import EdgePenalty
from .rate import Rate
from .voids import Voids
from .weak_form import three_equations

_SEED_SHARE = 0.25
"""A part below this share of its size is a seed, whose growth the error's norm hardly sees."""


class _FrozenAtStart(NamedTuple):
    """What the scheme takes from the start of a stage: its iterates' `start_means` and `limits`."""

    means: Means
    limits: np.ndarray


class EdgeOperator(Operator):
    """The sum of the edge scheme's terms. All ranks must make it, and call its methods, together.

    Its one-sided faces are those of these `scales`. `trace` is the share of a species' size that
    does not react. `pins_levels` is as in `SchemeParts`, and is false for a branch's steady states.

    renews_each_substep: whether explicit steps must record the `rate` anew after each substep,
        because a term's coefficients follow a front. Those of the limiter and of the fading last
        longer.
    """

    scheme = EDGE
    solves_for_density = True
    limiter: Limiter

    def __init__(
        self,
        discretization: Discretization,
        fronts: FrontFinder,
        scales: Scales,
        trace: float,
        *,
        pins_levels: bool = True,
    ) -> None:
        equations, faces = discretization.equations, discretization.faces
        self.fronts = fronts
        self._parts = equations.parts
        self._trace = trace

        # No species' gradient is taken across a face where the potential jumps.
        closed = discretization.closed
        is_contact = np.zeros(len(closed), bool)
        if equations.has_potential:
            is_contact = discretization.potential.jumps(faces, scales.w).any(axis=1)
            closed = closed | np.outer(is_contact, scales.stored)
        self._faster_sides = faster_sides(faces, scales)
        self._gradient = Gradient(discretization, closed, self._faster_sides)
        self._force = PotentialForce(discretization, self._gradient)
        edge = EdgeEquations(
            equations, self._force.function, discretization.rough.smooth, discretization.traces
        )
        self._edge = edge

        penalty = EdgePenalty(edge, faces, closed, discretization.averages)
        diffusion = EdgeDiffusion(
            discretization, edge, self._gradient, self._force, fronts, penalty
        )
        self.limiter = diffusion.limiter
        self._means = MeansFinder(discretization, edge)
        self._inverter = MomentInverter(discretization, diffusion.residual_packs)
        self._rough_terms = [
            Kirchhoff(discretization, number, edge, diffusion, closed)
            for number in range(len(discretization.rough.terms))
        ]
        contacts = []
        if any_rank(discretization.basis.comm, is_contact.any()):
            contacts.append(Contacts(discretization, edge, is_contact))
        for_effects = SchemeParts(diffusion, edge, self.solves_for_density, pins_levels)
        physical = [*terms_of_effects(discretization, for_effects), *contacts, *self._rough_terms]
        self._terms_of_rate = [diffusion.walls, diffusion, *physical]
        self._deriving_terms = [term for term in physical if term.derives]
        self.renews_each_substep = any(term.follows_fronts for term in physical)
        self.mending = Mending(discretization, closed)

        # The rate leaves these out, though the diffusion's residual has the penalty and the fading.
        implicit_only: list[Term] = [Storage(discretization), penalty, diffusion.fading]
        if discretization.problem.confine and not pins_levels:  # That is, for a branch.
            implicit_only.append(Voids(discretization))
        implicit_only.append(Flattening(discretization))
        super().__init__(discretization, diffusion, [*physical, *implicit_only])

    def suits(self, scales: Scales) -> bool:
        """Return whether these scales make the same faces one-sided."""
        return not any_rank(self.basis.comm, self._has_other_sides(scales))

    @keeps_last_result
    def _has_other_sides(self, scales: Scales) -> bool:
        return bool((faster_sides(self.discretization.faces, scales) != self._faster_sides).any())

    @cached_property
    def rate(self) -> Rate:
        """The same equations, as explicit steps take them."""
        return Rate(self.discretization, self._terms_of_rate, self._make_iterate, self._derive)

    # The iterates.

    @keeps_last_result
    def coordinates(self, state: Start) -> np.ndarray:
        return self.discretization.stored(state.U)

    def guess(self, context: Context, predicted: np.ndarray) -> np.ndarray:
        return predicted

    def freeze(self, context: Context) -> _FrozenAtStart:
        assert context.start
        P = self.basis.with_ghosts(self.coordinates(context.start))
        settings = self._all_settings(context.frozen_instant, context.scales, None)
        return _FrozenAtStart(self._means.of(P, settings), self.limiter.limits(context))

    def iterate(self, X: np.ndarray, context: Context) -> EdgeIterate:
        if self._deriving_terms:
            X = X.copy()
            self._derive(X, context)
        return self._make_iterate(X, self.basis.with_ghosts(X), context)

    def _derive(self, X: np.ndarray, context: Context) -> None:
        """Overwrite the fields that follow from the densities directly."""
        for term in self._deriving_terms:
            X[:, term.derives] = term.derive(X, self.settings(context))

    def _make_iterate(self, X: np.ndarray, ghosted: np.ndarray, context: Context) -> EdgeIterate:
        self._force.load(context.instant)
        frozen = context.frozen.coefficients[self] if context.frozen else None
        return EdgeIterate(
            context=context,
            settings=self.settings(context),
            stiffness=self.stiffness(context),
            X=X,
            ghosted=ghosted,
            start_means=frozen.means if frozen else None,
            traces=self._traces(context.scales),
            limits=frozen.limits if frozen else self.limiter.limits(context),
            find_means=self._means_at,
            find_W=self._W_at,
        )

    def _means_at(self, iterate: EdgeIterate) -> Means:
        return self._means.of(iterate.ghosted, iterate.settings)

    def _W_at(self, iterate: EdgeIterate) -> np.ndarray:
        guess = _guess_of_W(iterate)
        return self._inverter.unconfined(iterate.X, iterate.means, iterate.context, guess)

    def settings(self, context: Context) -> np.ndarray:
        return self._all_settings(context.instant, context.scales, context.easing.smoothing)

    @keeps_last_result
    def _all_settings(
        self, instant: Instant, scales: Scales, smoothing: float | None
    ) -> np.ndarray:
        return np.concatenate([instant.settings, self._scheme_settings(scales, smoothing)])

    @keeps_last_result
    def _scheme_settings(self, scales: Scales, smoothing: float | None) -> np.ndarray:
        """Return the values of `EdgeSettings`. `smoothing` is as in an `Easing`."""
        added_diffusion = None
        if smoothing is not None:
            added_diffusion = smoothing * scales.diffusivity * scales.mobile * scales.stored
            # Species that share a complement get the same, or they would overfill their room.
            for members in self._parts.shares != 0:
                added_diffusion[members] = added_diffusion[members].max()
        return self._edge.settings.values(scales.density, self._trace, added_diffusion)

    @keeps_last_result
    def _traces(self, scales: Scales) -> np.ndarray:
        """Return by part the amount that does not react."""
        return self._parts.traces(scales.density, self._trace)

    # Solving a stage.

    def add_jacobian(self, evaluation: Evaluation, blocks: Blocks, *, whole: bool = True) -> None:
        self._force.load(evaluation.iterate.context.instant)
        super().add_jacobian(evaluation, blocks, whole=whole)

    def remainder(self, evaluation: Evaluation) -> np.ndarray:
        self._force.load(evaluation.iterate.context.instant)
        return super().remainder(evaluation)

    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        """Return the mixed system. In this scheme, the function `w` holds the limited P."""
        fluxes = self.discretization.operators.fluxes(self._gradient.sides)
        return three_equations(w, fields, tests, self._edge, fluxes, walls, tau=tau, pull=pull)

    def units(self, scales: Scales, sizes: np.ndarray) -> list[np.ndarray]:
        """Return by species the units of P, σ and q."""
        of_sigma = sizes / scales.length
        return [sizes, of_sigma, scales.diffusivity * of_sigma]

    def diffusive_rates(self, scales: Scales, others: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the `pull` and the `rates` of a `Stiffness`, each as (owned cell, species).

        They are WALL_PENALTY times (p + 1)²/h, and times (p + 1)² A/h² + `others`. The pull lacks
        A, which the wall's condition supplies, and is 0 for a species that does not diffuse there.
        """
        basis = self.basis
        h = basis.diameters[: basis.owned, None]
        resolution = (basis.degree + 1) ** 2
        # The conductivity includes the medium's weight ω, which a rate does not.
        per_weight = (basis.volumes / self.discretization.volumes)[:, None]
        rates = scales.conductivity * resolution * per_weight / h**2
        pull = resolution * (scales.conductivity > 0) / h
        return WALL_PENALTY * pull, WALL_PENALTY * (rates + others)

    def may_stop_early(self, context: Context) -> bool:
        """Return whether no density grows that is too small for the tolerance.

        Reactions would multiply the error that an early stop leaves in it. Only bounded parts
        count.
        """
        return not self.seed_growth(context, NEGLIGIBLE * self._parts.bounded) > 0

    def mended(self, evaluation: Evaluation) -> tuple[Evaluation, np.ndarray | float]:
        iterate = evaluation.iterate
        if not self.mending.is_needed(evaluation.U, iterate.context.scales):
            return evaluation, 0.0
        mended = self.mending(evaluation.U, self.mending.lenders(iterate.stiffness))
        return replace(evaluation, U=mended.U), mended.inflow

    def forced(self, evaluation: Evaluation) -> np.ndarray | None:
        return drain_of_empty_cells(self, evaluation)

    # The growth of seeds. Where it is resolved, a seed sets the speed of an invasion.

    def seed_growth(self, context: Context, share: np.ndarray | float = _SEED_SHARE) -> float:
        """Return the fastest rate at which reactions multiply a seed at the start of a stage.

        It comes from ∂f/∂ρ alone. Seeds are the parts below this `share` of their sizes.
        """
        if not self.discretization.equations.structure.reacts:
            return 0.0
        context = self.prepare(context)
        assert context.start and context.frozen
        scales = context.scales
        _, distances = self.fronts.at_start(context.start, scales, context.frozen_instant)
        thresholds = share * self._parts.sizes(scales.density)
        means = context.frozen.coefficients[self].means
        return self.fronts.growth(distances, self._traces(scales), thresholds, means)

    def unseen_growth(self, evaluation: Evaluation, distances: np.ndarray, dt: float) -> float:
        """Return the fastest rate at which reactions have multiplied a seed in a stage.

        The stage has ended with this `evaluation` and these `distances` from fronts, a time `dt`
        after its start.
        """
        if not self.discretization.equations.structure.reacts:
            return 0.0
        iterate = evaluation.iterate
        thresholds = _SEED_SHARE * self._parts.sizes(iterate.context.scales.density)
        return self.fronts.growth(
            distances, iterate.traces, thresholds, iterate.means, iterate.start_means, dt
        )

    # The results.

    def concluded(self, evaluation: Evaluation) -> Conclusion:
        """Find the w, the masses, the trusted ranges and the distances from fronts of a solution.

        The reported w keeps within P's own ranges. The entropy is that of the unconfined w, since
        it would otherwise rise whenever a range is widened. The masses include the floors.
        """
        discretization, iterate = self.discretization, evaluation.iterate
        context = iterate.context
        ranges = self.fronts.ranges(evaluation.U, context.scales, context.instant)
        # The iterate's own P lacks the mending and any mass correction.
        P = discretization.stored(evaluation.U)
        means = self._means.of(self.basis.with_ghosts(P), iterate.settings)
        unconfined_W = self._inverter.unconfined(P, means, context, _guess_of_W(iterate))
        W = self._inverter.confined(P, means, context, ranges, unconfined_W)
        return Conclusion(
            W=W,
            entropic_W=unconfined_W,
            masses=discretization.volumes @ means.parts[: len(P), : self._parts.species],
            ranges=ranges,
            front_distances=self.fronts.distances(W, ranges),
        )

    def approximate_W(self, evaluation: Evaluation) -> np.ndarray:
        """Return the W for which u(w − V) is the admissible mean throughout each cell."""
        iterate = evaluation.iterate
        W = self.discretization.potential.at(iterate.context.instant).V.copy()
        W[..., 0] += iterate.means.levels[: len(W)] / self.basis.constant
        return W

    def results(self, evaluation: Evaluation) -> list[np.ndarray]:
        equations, basis, iterate = self.discretization.equations, self.basis, evaluation.iterate
        N, d = equations.size, basis.dimension
        Sigma, Q = self.diffusion.coefficients(evaluation)  # This loads the force for the kernel.
        kernel = equations.kernel(_driving_gradient, (N,), (N, d), of=[self._edge])
        (sigma,) = kernel(
            basis.points(basis.cells),
            basis.at_points(iterate.X),
            basis.at_points(Sigma),
            at=iterate.settings,
        )
        sigma_moments = basis.moments(sigma * basis.weights[:, None, None])
        zeta = self._gradient(basis.with_ghosts(equations.fields.driven(evaluation.W)))
        rough_Q = basis.project(self._rough_fluxes(evaluation))
        return [zeta, basis.project(sigma_moments), Q + rough_Q]

    def cell_inflows(self, evaluation: Evaluation) -> np.ndarray:
        walls = self.diffusion.walls
        Q = self.diffusion.wall_flux(evaluation) + self._rough_fluxes(evaluation)[walls.fixed_cells]
        return walls.by_wall(evaluation, Q)

    def _rough_fluxes(self, evaluation: Evaluation) -> np.ndarray:
        """Return the rough terms' moments of q, as (owned cell, species, direction, a)."""
        Q = np.zeros((*evaluation.U.shape[:2], self.basis.dimension, self.basis.size))
        for term in self._rough_terms:
            Q[:, term.row] += evaluation.memos[term].Q
        return Q


def _guess_of_W(iterate: EdgeIterate) -> GuessOfW | None:
    """Return the W of the stage's start with its means' `levels`, unless that W is only a guess."""
    start = iterate.context.start
    if start and start.solved and iterate.start_means:
        return start.W, iterate.start_means.levels
    return None


def _driving_gradient(
    equations: Equations, edge: EdgeEquations, P: Expr, sigma: Expr
) -> list[Expr]:
    """Build the kernel of the σ that is reported, which unlike −∇P includes the drift."""
    return [edge.driving_gradient(edge.admissible(P), sigma)]
