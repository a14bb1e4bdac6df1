"""What a surface adds to the bulk: the term for the fluxes between the two."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..discretization import Discretization
from ..interfaces.blocks import Blocks
from ..interfaces.context import Context, Stage
from ..interfaces.effect import Effect, SchemeParts
from ..interfaces.operator import Operator
from ..interfaces.term import INFLOW, PRODUCTION, Evaluation, Iterate, Term
from .jacobian import SurfaceJacobian
from .placing import Placement

SURFACE = "surface"
"""The name of the `SurfaceStage` among a context's histories. Without it nothing is exchanged."""


class SurfaceStage(NamedTuple):
    """The surface's part of a stage: its `operator`, its own `stage`, and its unknowns.

    Y: the coefficients of the stored densities of its own species, as (cell, species, function).
    """

    operator: Operator
    stage: Stage
    Y: np.ndarray


def with_surface(context: Context, surface: SurfaceStage) -> Context:
    return replace(context, histories={**context.histories, SURFACE: surface})


@dataclass(eq=False)
class SurfaceIterate:
    """The surface's equations, evaluated at its unknowns and at the bulk's traces.

    residual: that of its stage, for its own species.
    inflow: the moments of the fluxes into the bulk, by cell of the skin.
    """

    posed: SurfaceStage
    evaluation: Evaluation
    residual: np.ndarray
    inflow: np.ndarray

    @cached_property
    def jacobian(self) -> SurfaceJacobian:
        return SurfaceJacobian(self.posed.operator, self.evaluation, self.posed.Y.shape[1])

    def updated(self, update: np.ndarray, inflow: np.ndarray) -> "SurfaceIterate":
        """Take a last, small `update` along the tangent, which changes the inflow by this much.

        The residual is then 0.
        """
        posed, old, count = self.posed, self.evaluation, update.shape[1]
        gain = posed.operator.discretization.masses.times(update)
        U, ledger = old.U.copy(), old.ledger.copy()
        U[:, :count] += gain
        ledger[PRODUCTION, :, :count] += (self.residual + gain) / posed.stage.context.tau
        return SurfaceIterate(
            posed=posed._replace(Y=posed.Y + update),
            evaluation=replace(old, U=U, ledger=ledger),
            residual=np.zeros(update.shape),
            inflow=self.inflow + inflow,
        )


def surface_of(evaluation: Evaluation) -> SurfaceIterate:
    """Return the surface's part of one of the bulk's evaluations."""
    return next(memo for memo in evaluation.memos.values() if isinstance(memo, SurfaceIterate))


class PendingUpdate:
    """The update that the surface's residual asks for at fixed traces, and its effect on the bulk.

    Fast binding makes both residuals large and noisy, but this effect cancels that in the bulk's.
    All ranks use it together.

    update: that of the surface's unknowns.
    balance: what it adds to the residual of the bulk's stage.
    """

    def __init__(
        self,
        placement: Placement,
        jacobian: SurfaceJacobian,
        evaluation: Evaluation,
        residual: np.ndarray,
    ) -> None:
        """`evaluation` is the bulk's, and `residual` the surface's."""
        self.update = jacobian.own_update(residual)
        self._on_skin = jacobian.tau * jacobian.loss_from(self.update)
        self.balance = np.zeros(evaluation.U.shape)
        placement.skin.add_moments(self._on_skin, self.balance)

    def applied(self, evaluation: Evaluation) -> Evaluation:
        """Return the bulk's evaluation after the update, in which the total mass balances."""
        tau, old = evaluation.iterate.context.tau, surface_of(evaluation)
        ledger = evaluation.ledger.copy()
        ledger[INFLOW, : len(self.balance)] -= self.balance / tau
        new = old.updated(self.update, -self._on_skin / tau)
        memos = {term: new if memo is old else memo for term, memo in evaluation.memos.items()}
        loss = evaluation.loss + self.balance / tau
        return replace(evaluation, ledger=ledger, memos=memos, loss=loss)


class ExchangeEffect(Effect):
    """The bulk's side of a problem's surfaces."""

    obstacle_to_papers_scheme = "a surface"

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return discretization.surface is not None

    def terms(self, scheme: SchemeParts) -> list[Term]:
        assert self.discretization.surface
        surface = self.discretization.surface
        return [Exchange(surface.placement, reaches_far=surface.diffuses)]


class Exchange(Term):
    """The inflow from the surface. Its Jacobian includes the response of the surface's species.

    Explicit stages give it no surface, and add the inflow themselves.
    """

    account = INFLOW
    replayable = True

    def __init__(self, placement: Placement, *, reaches_far: bool) -> None:
        self._skin = placement.skin
        self._count = placement.count
        self.reaches_far = reaches_far

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> SurfaceIterate | None:
        posed = iterate.context.histories.get(SURFACE)
        if posed is None:
            return None
        surface = self._evaluate(iterate, posed)
        self._skin.add_moments(surface.inflow, ledger[INFLOW])
        return surface

    def jacobian(self, iterate: Iterate, memo: SurfaceIterate, blocks: Blocks) -> None:
        cells = self._skin.cells[:, None].astype(np.int32)
        blocks.add(cells, cells, self._skin.matrices_in_body(memo.jacobian.within_cells()))

    def distant_jacobian(
        self, iterate: Iterate, memo: SurfaceIterate
    ) -> Callable[[np.ndarray], np.ndarray]:
        def product(change: np.ndarray) -> np.ndarray:
            loss = np.zeros(change.shape)
            self._skin.add_moments(memo.jacobian.beyond_cells(self._skin.traces(change)), loss)
            return loss

        return product

    def forcing(self, iterate: Iterate, means: np.ndarray) -> np.ndarray:
        moments = np.zeros(iterate.X.shape)
        if posed := iterate.context.histories.get(SURFACE):
            # The surface's own undershoots are mended, so they are not data that drain the bulk.
            operator, stage, _ = posed
            X = self._coordinates(iterate, posed)
            admissible = operator.iterate(X, stage.context).means.parts[:, : self._count]
            flat = np.zeros(posed.Y.shape)
            flat[..., 0] = admissible / operator.basis.constant
            self._skin.add_moments(self._evaluate(iterate, posed._replace(Y=flat)).inflow, moments)
        return self._skin.body.integrals(moments)

    def _coordinates(self, iterate: Iterate, posed: SurfaceStage) -> np.ndarray:
        return np.concatenate([posed.Y, self._skin.traces(iterate.X)], axis=1)

    def _evaluate(self, iterate: Iterate, posed: SurfaceStage) -> SurfaceIterate:
        operator, stage, _ = posed
        evaluation = operator.evaluate(self._coordinates(iterate, posed), stage.context)
        return SurfaceIterate(
            posed=posed,
            evaluation=evaluation,
            residual=operator.residual(stage, evaluation)[:, : self._count],
            inflow=evaluation.gains(PRODUCTION)[:, self._count :],
        )
