"""The paper's scheme on a mesh: its terms, and what Newton's method needs to know of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...base.last_result import keeps_last_result
from ...base.parallel import total
from ...base.thresholds import ROUND_OFF
from ...formulas.symbolic import Expr
from ...formulas.tracing import signature
from ...mesh.spaces.patches import Patches
from ...physics.catalogue import terms_of_effects
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.context import Context, Stage, Start
from ...physics.interfaces.effect import SchemeParts
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import PAPER, EntropyRates
from ...physics.interfaces.term import INFLOW, PENALTY, PRODUCTION, Evaluation, Term
from ...physics.medium.potential import Potential
from ...physics.scales.scales import Scales
from ...physics.walls.forms import Wall
from ...physics.walls.terms import Walls
from .damping import Damping
from .diffusion import PaperDiffusion
from .equations import four_equations
from .held import HeldEntropyVariables
from .iterate import PaperIterate
from .penalty import LocalPenalty, UniformPenalty
from .regularization import DEFAULT_EPSILON, STRONGEST_EPSILON, Regularization

_UNDERFLOW = -np.log(np.finfo(float).tiny)
"""Where |w| is larger than this, in its scale, the distance from the bound underflows."""
_THINNEST_DENSITY = 1e-10
"""A potential that can thin a density out to less than this share needs the local penalty."""
_LEAST_SOFTENING = 1e-13
"""With any regularisation, the softening of `PaperOperator.settings` is at least this."""

# The places of the entropy's rates in their array.
_DIFFUSION_RATE = EntropyRates._fields.index("diffusion")
_PENALTY_RATE = EntropyRates._fields.index("penalty")
_REGULARIZATION_RATE = EntropyRates._fields.index("regularization")
_BOUNDARY_WORK = EntropyRates._fields.index("boundary_work")


class _FunctionsOfW:
    """The walls' `Conditions` and the `Densities` of a scheme whose coordinates are w."""

    # A kernel's key includes the signature of each object that it is built from. This one has no
    # expressions but those of the equations, which are in the key already.
    signature = signature([])

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self.coupled = equations.structure.entropy_group > 1

    def supply(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        """The given flux, which is 0 for a species with a Dirichlet value."""
        supply = wall.supply(self._equations.density(w))
        return ufl.as_vector([0 if i in wall.values else supply[i] for i in range(len(w))])

    def inflow(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        return wall.inflow(w, pull)

    def excess(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        return wall.excess(w)

    def carried(self, w: list[Expr], potential: Expr) -> list[Expr]:
        """The densities u(w), which a flow moves."""
        return self._equations.parts_of(w, potential)[: len(w)]

    # The densities are always admissible, so a user's law sees them as they are.
    seen = carried

    def admitted(self, rho: list[Expr]) -> list[Expr]:
        return rho


class PaperOperator(Operator):
    """The paper's equations on a mesh, as a function of the coefficients W of w."""

    scheme = PAPER
    solves_for_density = False

    def __init__(
        self,
        discretization: Discretization,
        scales: Scales,
        level: float | None = None,
        *,
        pins_levels: bool = True,
    ) -> None:
        """Make the terms.

        scales: they give the penalty's strength in each cell.
        level: the default regularisation's ε, over the mobility. With None, nothing is ever
            regularised.
        pins_levels: whether the Jacobian must fix a constant that the equations leave open, such as
            the mean of a field that has no boundary value.
        """
        equations, basis = discretization.equations, discretization.basis
        operators, closed = discretization.operators, discretization.closed
        functions_of_w = _FunctionsOfW(equations)
        # The zeros say that no face has the edge scheme's one-sided flux for very different A.
        self._sides = operators.sides(closed, np.zeros(closed.shape))
        patches = Patches(basis, operators.gradients(self._sides))
        diffusion = PaperDiffusion(discretization, patches, Walls(discretization, functions_of_w))

        has_users_penalty = discretization.space.penalty is not None
        self._strength = np.ones(basis.owned) if has_users_penalty else scales.strength
        self._penalty: LocalPenalty | UniformPenalty
        if (
            equations.fields
            or discretization.membrane_faces
            or _is_deep(discretization.potential, scales)
        ):
            self._penalty = LocalPenalty(discretization)
        else:
            self._penalty = UniformPenalty(discretization, self._strength)

        terms: list[Term] = [self._penalty]
        self._regularization = None
        if level is not None:
            self._regularization = Regularization(discretization, patches, scales.strength, level)
            terms.append(self._regularization)
        if equations.fields:
            terms.append(HeldEntropyVariables(discretization))
        parts = SchemeParts(diffusion, functions_of_w, self.solves_for_density, pins_levels)
        super().__init__(discretization, diffusion, terms + terms_of_effects(discretization, parts))

        self._damping = Damping(equations, basis)
        self._fields = equations.fields
        self._scales = scales
        self._weights_of_mean = np.full(basis.owned, 1 / basis.cell_map.size_global)

    # The equations.

    def suits(self, scales: Scales) -> bool:
        """Whether its penalty serves for these scales, as it does unless the medium changes."""
        return scales is self._scales or not self.discretization.mobility.varies

    def iterate(self, X: np.ndarray, context: Context) -> PaperIterate:
        basis = self.basis
        # Subtract the mean over all cells from each cell's coefficient of the constant function.
        variation = self._fields.driven(X).copy()
        constant_terms = variation[..., 0]
        constant_terms -= total(basis.comm, self._weights_of_mean @ constant_terms)
        return PaperIterate(
            context=context,
            settings=self.settings(context),
            stiffness=self.stiffness(context),
            X=X,
            ghosted=basis.with_ghosts(X),
            W=X,
            variation=basis.with_ghosts(variation),
        )

    @keeps_last_result
    def settings(self, context: Context) -> np.ndarray:
        """The numbers that the kernels and the form read: the instant's, and then the scheme's.

        With a regularisation, A and s'' see densities into which a share of the *inner state* is
        mixed, a state well inside the admissible set. That share is the *softening*.
        `Equations` reads the numbers by their positions.
        """
        scales = context.scales
        softening = 0.0
        if self._regularization and self._regularization.acts(context):
            level = self._regularization.level(context)
            softening = min(max(level, _LEAST_SOFTENING), STRONGEST_EPSILON)
        return np.concatenate(
            [
                context.instant.settings,
                [softening],
                scales.density,
                scales.inner_state,
                scales.w,
                self._penalty.eta(scales),
            ]
        )

    def diffusive_rates(self, scales: Scales, others: Any) -> tuple[np.ndarray, np.ndarray]:
        """The Dirichlet penalty's factor and the fastest mode's rate, each by cell and species."""
        discretization, basis = self.discretization, self.basis
        h = basis.diameters[: basis.owned, None]
        diffusivity = self._penalty.diffusivity(scales)
        pull = (basis.degree + 1) ** 2 * diffusivity * ~discretization.voids / h
        # The penalty on the jumps of w, expressed as a diffusivity of the density.
        eta = discretization.space.penalty or scales.mobility
        penalty = np.outer(self._strength, eta * scales.w / scales.density * scales.stored)
        # This is 1 over the cell's mean of the medium's weight ω.
        per_weight = (basis.volumes / discretization.volumes)[:, None]
        rates = np.maximum(pull, penalty / h) * per_weight / h
        return pull, rates + others

    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        """The four equations, for the mixed system. They need no limited density, `w`."""
        equations = self.discretization.equations
        return four_equations(
            fields,
            tests,
            equations.pointwise(fields[0]),
            self.discretization.operators.fluxes(self._sides),
            walls,
            tau=tau,
            eta=equations.eta,
            strength=self.basis.cellwise(self._strength),
            pull=pull,
        )

    def units(self, scales: Scales, sizes: np.ndarray) -> list[np.ndarray]:
        """By species, the units of w, ζ, σ and q. They follow the scales, and not the `sizes`."""
        sigma = scales.density / scales.length
        return [scales.w, scales.w / scales.length, sigma, scales.diffusivity * sigma]

    # Newton's method.

    def coordinates(self, state: Start) -> np.ndarray:
        return state.W

    def guess(self, context: Context, predicted: np.ndarray) -> np.ndarray:
        """The `predicted` W, with its change from the start damped as an update would be."""
        assert context.start
        W = context.start.W
        update, was_cut = self.damped(predicted - W, context.scales)
        # The logarithm of a density that a field keeps tiny makes no trend.
        if was_cut and self._fields:
            return W
        return W + update

    def damped(self, update: np.ndarray, scales: Scales) -> tuple[np.ndarray, bool]:
        return self._damping(update, scales)

    def shifted(self, iterate: PaperIterate, shift: np.ndarray) -> PaperIterate:
        """The iterate with a constant `shift`, by species, added to its w."""
        W = iterate.W.copy()
        W[..., 0] += shift / self.basis.constant
        return replace(iterate, W=W)

    def magnitudes(self, X: np.ndarray, scales: Scales) -> np.ndarray:
        """What round-off in W is relative to. It includes w's scale, as u rounds a w near 0 too."""
        is_bounded = self.discretization.equations.bounded[: len(scales.w)]
        least = scales.w * is_bounded / self.basis.constant
        return super().magnitudes(X, scales) + least[:, None]

    def is_ill_conditioned(self, stage: Stage) -> bool:
        """With fields, whether the round-off of what the cells exchange exceeds what they hold."""
        if not self._fields:
            return False
        context = stage.context
        masses = np.abs(stage.history[..., 0]) * self._fields.stored
        exchange = masses * self.stiffness(context).rates
        exchanged, held = total(self.basis.comm, [exchange.sum(axis=0), masses.sum(axis=0)])
        return bool((ROUND_OFF * context.tau * exchanged > held).any())

    def may_stop_early(self, context: Context) -> bool:
        """It may not with a regularisation, since w is then far off where the density is tiny."""
        return not self._is_regularized(context)

    # The solution.

    def forced(self, evaluation: Evaluation) -> np.ndarray | None:
        """How hard the data push each species beyond its bound. More than 1 is too hard.

        A regularisation hides that: the stage has a solution, whose density underflows. This is the
        share of the mass that such cells are drained of in a diffusion time, over the default ε.
        """
        if not self._is_regularized(evaluation.iterate.context):
            return None
        discretization, basis = self.discretization, self.basis
        scales = evaluation.iterate.context.scales
        w = evaluation.W[..., 0] * basis.constant / scales.w
        gains = basis.integrals(evaluation.gains(PRODUCTION) + evaluation.gains(INFLOW))
        outward = (np.sign(w) * gains).clip(0)
        rates = total(basis.comm, np.where(np.abs(w) > _UNDERFLOW, outward, 0).sum(axis=0))
        shares = rates * scales.diffusion_times / (discretization.volume * scales.density)
        return shares * discretization.equations.bounded[: len(shares)] / DEFAULT_EPSILON

    def entropy_rates(self, evaluation: Evaluation, W: np.ndarray) -> np.ndarray:
        """This rank's share of the `EntropyRates`, as an array.

        The three dissipations are taken as quadratic forms: ∫ ζ : q, s_h(w, w) and ε c_h(w, w). So
        they do not have the round-off of testing the accounts with the constant part of W.
        """
        rates = super().entropy_rates(evaluation, W)
        N = self._fields.first
        (Z, _, Q), lifting = evaluation.memos[self.diffusion]
        variation = evaluation.iterate.variation
        rates[_DIFFUSION_RATE] = np.vdot(Z[:, :N], Q[:, :N])
        rates[_PENALTY_RATE] = np.vdot(evaluation.ledger[PENALTY, :, :N], variation[:, :N])
        rates[_REGULARIZATION_RATE] = (
            evaluation.memos[self._regularization] if self._regularization else 0.0
        )
        # ζ includes the lifting of the Dirichlet values, whose share of ∫ ζ : q is the walls' work.
        if len(lifting):
            wall_flux = self.diffusion.wall_flux(evaluation)
            rates[_BOUNDARY_WORK] += np.vdot(wall_flux[:, :N], lifting[:, :N])
        return rates

    def results(self, evaluation: Evaluation) -> list[np.ndarray]:
        return self.diffusion.coefficients(evaluation)

    def _is_regularized(self, context: Context) -> bool:
        return bool(self._regularization and self._regularization.acts(context))


def _is_deep(potential: Potential, scales: Scales) -> bool:
    """Whether a potential may thin a density out until a constant penalty's round-off drowns it."""
    if potential.varies:
        return True
    return bool((potential.spans(scales.instant) > -np.log(_THINNEST_DENSITY) * scales.w).any())
