"""The paper's scheme on a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..constants import EPSILON, HELP, NOISE, ROUND_OFF
from ..discrete.discretization import Discretization
from ..discrete.potential import Potential
from ..discrete.scales import Scales
from ..forms.equations import four_equations
from ..forms.physics import Physics
from ..forms.walls import Wall
from ..jit.tracing import signature
from ..memo import keeps_last_result
from ..parallel import total
from ..spaces.patches import Patches
from ..stepping.state import PAPER
from ..symbolic import Expr
from ..terms.catalogue import terms_of_effects
from ..terms.context import Context, Stage, Start
from ..terms.effect import SchemeParts
from ..terms.operator import Operator
from ..terms.term import INFLOW, PENALTY, PRODUCTION, Evaluation
from ..terms.walls import Walls
from .damping import Damping
from .diffusion import PaperDiffusion
from .held import Held
from .penalty import LocalPenalty, Penalty
from .point import PaperPoint
from .regularization import Regularization

_UNDERFLOW = -np.log(np.finfo(float).tiny)


class _InW:
    """The walls' conditions and the densities, for the coordinates w."""

    signature = signature([])

    def __init__(self, physics: Physics) -> None:
        self._physics, self.coupled = physics, physics.structure.entropy_group > 1

    def supply(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        supply = wall.supply(self._physics.density(w))
        return ufl.as_vector([0 if i in wall.values else supply[i] for i in range(len(w))])

    def inflow(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        return wall.inflow(w, pull)

    def excess(self, wall: Wall, w: Expr, pull: Expr) -> Expr:
        return wall.excess(w)

    def carried(self, w: list[Expr], potential: Expr) -> list[Expr]:
        return self._physics.parts_of(w, potential)[: len(w)]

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
        physics, basis, in_w = own.physics, own.basis, _InW(own.physics)
        self._sides = own.operators.sides(own.closed, np.zeros(own.closed.shape))
        patches = Patches(basis, own.operators.gradients(self._sides))
        diffusion = PaperDiffusion(own, patches, Walls(own, in_w))
        self._strength = scales.strength if own.space.penalty is None else np.ones(basis.owned)
        differ = physics.fields or own.sheets or _is_deep(own.potential, scales)
        self._penalty = LocalPenalty(own) if differ else Penalty(own, self._strength)
        self._regularization = (
            None if level is None else Regularization(own, patches, scales.strength, level)
        )
        held = Held(own) if physics.fields else None
        others = [self._penalty, *filter(None, [self._regularization, held])]
        parts = SchemeParts(diffusion, in_w, self.solves_for_density, pin)
        super().__init__(own, diffusion, others + terms_of_effects(own, parts))
        self._damping = Damping(physics, basis)
        self._fields, self._scales = physics.fields, scales
        self._shares = np.full(basis.owned, 1 / basis.cell_map.size_global)

    def suits(self, scales: Scales) -> bool:
        return scales is self._scales or not self.discretization.mobility.varies

    def point(self, X: np.ndarray, context: Context) -> PaperPoint:
        basis, variation = self.basis, self._fields.driven(X).copy()
        levels = variation[..., 0]
        levels -= total(basis.comm, self._shares @ levels)
        given = context, self.settings(context), self.stiffness(context)
        return PaperPoint(*given, X, basis.with_ghosts(X), X, basis.with_ghosts(variation))

    def shifted(self, point: PaperPoint, shift: np.ndarray) -> PaperPoint:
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
        rates[1] = np.vdot(found.ledger[PENALTY, :, :N], found.point.variation[:, :N])
        rates[2] = found.memos[self._regularization] if self._regularization else 0.0
        if len(lifting):
            rates[4] += np.vdot(self.diffusion.wall_flux(found)[:, :N], lifting[:, :N])
        return rates

    def magnitudes(self, X: np.ndarray, scales: Scales) -> np.ndarray:
        """u rounds a w near 0 too."""
        bounded = self.discretization.physics.bounded[: len(scales.w)]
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
        if not self._is_regularized(found.point.context):
            return None
        own, scales = self.discretization, found.point.context.scales
        w = found.W[..., 0] * self.basis.constant / scales.w
        outward = np.sign(w) * self.basis.integrals(found.gains(PRODUCTION) + found.gains(INFLOW))
        rates = total(
            self.basis.comm, np.where(np.abs(w) > _UNDERFLOW, outward.clip(0), 0).sum(axis=0)
        )
        shares = rates * scales.diffusion_times / (own.volume * scales.density)
        return shares * own.physics.bounded[: len(shares)] / EPSILON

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
            own.physics.pointwise(fields[0]),
            own.operators.fluxes(self._sides),
            walls,
            tau=tau,
            eta=own.physics.eta,
            strength=self.basis.cellwise(self._strength),
            pull=pull,
        )


def _is_deep(potential: Potential, scales: Scales) -> bool:
    """Whether it may thin a density out until a constant penalty's round-off outweighs it."""
    return potential.varies or (potential.spans(scales.instant) > -np.log(NOISE) * scales.w).any()
