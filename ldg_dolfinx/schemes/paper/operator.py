"""The paper's scheme on a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...base.last_result import keeps_last_result
from ...base.parallel import total
from ...base.thresholds import NOISE, ROUND_OFF
from ...formulas.symbolic import Expr
from ...formulas.tracing import signature
from ...mesh.spaces.patches import Patches
from ...physics.catalogue import terms_of_effects
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.context import Context, Stage, Start
from ...physics.interfaces.effect import SchemeParts
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import PAPER
from ...physics.interfaces.term import INFLOW, PENALTY, PRODUCTION, Evaluation
from ...physics.medium.potential import Potential
from ...physics.scales.scales import Scales
from ...physics.walls.forms import Wall
from ...physics.walls.terms import Walls
from .damping import Damping
from .diffusion import PaperDiffusion
from .equations import four_equations
from .held import Held
from .iterate import PaperIterate
from .penalty import LocalPenalty, UniformPenalty
from .regularization import EPSILON, HELP, Regularization

_UNDERFLOW = -np.log(np.finfo(float).tiny)


class _InW:
    """The walls' conditions and the densities, for the coordinates w."""

    signature = signature([])

    def __init__(self, equations: Equations) -> None:
        self._equations, self.coupled = equations, equations.structure.entropy_group > 1

    def supply(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        supply = wall.supply(self._equations.density(w))
        return ufl.as_vector([0 if i in wall.values else supply[i] for i in range(len(w))])

    def inflow(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        return wall.inflow(w, pull)

    def excess(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        return wall.excess(w)

    def carried(self, w: list[Expr], potential: Expr) -> list[Expr]:
        return self._equations.parts_of(w, potential)[: len(w)]

    seen = carried

    def admitted(self, rho: list[Expr]) -> list[Expr]:
        return rho


class PaperOperator(Operator):
    """The penalty's strength by cell is that of these `scales`.

    `level` is the default ε over the mobility. Without one, nothing is ever regularised.
    """

    scheme = PAPER
    solves_for_density = False

    def __init__(
        self, own: Discretization, scales: Scales, level: float | None = None, *, pin: bool = True
    ) -> None:
        equations, basis, in_w = own.equations, own.basis, _InW(own.equations)
        self._sides = own.operators.sides(own.closed, np.zeros(own.closed.shape))
        patches = Patches(basis, own.operators.gradients(self._sides))
        diffusion = PaperDiffusion(own, patches, Walls(own, in_w))
        self._strength = scales.strength if own.space.penalty is None else np.ones(basis.owned)
        differ = equations.fields or own.membrane_faces or _is_deep(own.potential, scales)
        self._penalty = LocalPenalty(own) if differ else UniformPenalty(own, self._strength)
        self._regularization = (
            None if level is None else Regularization(own, patches, scales.strength, level)
        )
        held = Held(own) if equations.fields else None
        others = [self._penalty, *filter(None, [self._regularization, held])]
        parts = SchemeParts(diffusion, in_w, self.solves_for_density, pin)
        super().__init__(own, diffusion, others + terms_of_effects(own, parts))
        self._damping = Damping(equations, basis)
        self._fields, self._scales = equations.fields, scales
        self._shares = np.full(basis.owned, 1 / basis.cell_map.size_global)

    def suits(self, scales: Scales) -> bool:
        return scales is self._scales or not self.discretization.mobility.varies

    def iterate(self, X: np.ndarray, context: Context) -> PaperIterate:
        basis, variation = self.basis, self._fields.driven(X).copy()
        levels = variation[..., 0]
        levels -= total(basis.comm, self._shares @ levels)
        given = context, self.settings(context), self.stiffness(context)
        return PaperIterate(*given, X, basis.with_ghosts(X), X, basis.with_ghosts(variation))

    def shifted(self, point: PaperIterate, shift: np.ndarray) -> PaperIterate:
        W = point.W.copy()
        W[..., 0] += shift / self.basis.constant
        return replace(point, W=W)

    @keeps_last_result
    def settings(self, context: Context) -> np.ndarray:
        """Its own are the softening, the sizes, an inner state, the scale of w and the penalty."""
        scales, softening = context.scales, 0.0
        if self._regularization and self._regularization.acts(context):
            softening = min(max(self._regularization.level(context), ROUND_OFF), HELP)
        given = scales.density, scales.inner_state, scales.w, self._penalty.eta(scales)
        return np.concatenate([context.instant.settings, [softening], *given])

    def diffusive_rates(self, scales: Scales, others: Any) -> tuple[np.ndarray, np.ndarray]:
        own, basis = self.discretization, self.basis
        h, eta = basis.diameters[: basis.owned, None], own.space.penalty or scales.mobility
        penalty = np.outer(self._strength, eta * scales.w / scales.density * scales.stored)
        pull = (basis.degree + 1) ** 2 * self._penalty.diffusivity(scales) * ~own.voids / h
        rates = np.maximum(pull, penalty / h) * (basis.volumes / own.volumes)[:, None] / h
        return pull, rates + others

    def entropy_rates(self, found: Evaluation, W: np.ndarray) -> np.ndarray:
        """Each dissipation is a sum of squares, so round-off cannot make it negative."""
        rates, N = super().entropy_rates(found, W), self._fields.first
        (Z, _, Q), lifting = found.memos[self.diffusion]
        rates[0] = np.vdot(Z[:, :N], Q[:, :N])
        rates[1] = np.vdot(found.ledger[PENALTY, :, :N], found.iterate.variation[:, :N])
        rates[2] = found.memos[self._regularization] if self._regularization else 0.0
        if len(lifting):
            rates[4] += np.vdot(self.diffusion.wall_flux(found)[:, :N], lifting[:, :N])
        return rates

    def magnitudes(self, X: np.ndarray, scales: Scales) -> np.ndarray:
        """u rounds a w near 0 too."""
        bounded = self.discretization.equations.bounded[: len(scales.w)]
        return super().magnitudes(X, scales) + (scales.w * bounded / self.basis.constant)[:, None]

    def coordinates(self, state: Start) -> np.ndarray:
        return state.W

    def damped(self, update: np.ndarray, scales: Scales) -> tuple[np.ndarray, bool]:
        return self._damping(update, scales)

    def guess(self, context: Context, predicted: np.ndarray) -> np.ndarray:
        assert context.start
        W = context.start.W
        update, cut = self.damped(predicted - W, context.scales)
        return W if cut and self._fields else W + update  # a minority's logarithm makes no trend

    def is_ill_conditioned(self, stage: Stage) -> bool:
        if not self._fields:
            return False
        masses, context = np.abs(stage.history[..., 0]) * self._fields.stored, stage.context
        sums = [(masses * k).sum(axis=0) for k in (self.stiffness(context).rates, 1)]
        passed, held = total(self.basis.comm, sums)
        return bool((ROUND_OFF * context.tau * passed > held).any())

    def may_stop_early(self, context: Context) -> bool:
        return not self._is_regularized(context)  # w is then far off where the density is tiny

    def forced(self, found: Evaluation) -> np.ndarray | None:
        """ε hides it, and the density underflows."""
        if not self._is_regularized(found.iterate.context):
            return None
        own, scales = self.discretization, found.iterate.context.scales
        w = found.W[..., 0] * self.basis.constant / scales.w
        outward = np.sign(w) * self.basis.integrals(found.gains(PRODUCTION) + found.gains(INFLOW))
        rates = total(
            self.basis.comm, np.where(np.abs(w) > _UNDERFLOW, outward.clip(0), 0).sum(axis=0)
        )
        shares = rates * scales.diffusion_times / (own.volume * scales.density)
        return shares * own.equations.bounded[: len(shares)] / EPSILON

    def _is_regularized(self, context: Context) -> bool:
        return bool(self._regularization and self._regularization.acts(context))

    def units(self, scales: Scales, sizes: np.ndarray) -> list[np.ndarray]:
        sigma = scales.density / scales.length
        return [scales.w, scales.w / scales.length, sigma, scales.diffusivity * sigma]

    def results(self, found: Evaluation) -> list[np.ndarray]:
        return self.diffusion.coefficients(found)

    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        own = self.discretization
        return four_equations(
            fields,
            tests,
            own.equations.pointwise(fields[0]),
            own.operators.fluxes(self._sides),
            walls,
            tau=tau,
            eta=own.equations.eta,
            strength=self.basis.cellwise(self._strength),
            pull=pull,
        )


def _is_deep(potential: Potential, scales: Scales) -> bool:
    """Whether it may thin a density out until a constant penalty's round-off outweighs it."""
    return potential.varies or (potential.spans(scales.instant) > -np.log(NOISE) * scales.w).any()
