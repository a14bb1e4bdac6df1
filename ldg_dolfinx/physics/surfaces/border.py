"""The surface's part in Newton's method."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...base.parallel import largest
from ...base.thresholds import FED, NEGLIGIBLE
from ..interfaces.border import Border, BorderIteration
from ..interfaces.context import Stage
from ..interfaces.system import Residual
from ..interfaces.term import Evaluation
from .exchange import SURFACE, PendingUpdate, SurfaceIterate, surface_of, with_surface
from .placing import Placement


class SurfaceBorder(Border):
    """The surface's species, as unknowns of Newton's method that do not live on the bulk's mesh."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement

    def is_unknown_in(self, stage: Stage) -> bool:
        return SURFACE in stage.context.histories

    def linearize(self, stage: Stage, x: np.ndarray, residual: Residual) -> None:
        """Do nothing, since the bulk's Jacobian is made of the surface's."""

    def iteration(
        self, linearized: Evaluation | None, tight: float, loose: float
    ) -> BorderIteration:
        return _SurfaceIteration(self._placement, tight, loose)


class _SurfaceIteration(BorderIteration):
    """The surface's part in one solve. Its error is the size of its pending update."""

    def __init__(self, placement: Placement, tight: float, loose: float) -> None:
        super().__init__(tight, loose)
        self._placement = placement

    @property
    def obstacle(self) -> None:
        return None

    def follow(self, stage: Stage, residual: Residual) -> None:
        self._stage = stage
        self._surface = surface_of(residual.evaluation)

    def condensed(self, residual: Residual, linearized: Evaluation | None) -> Residual:
        if linearized is None:
            return residual
        self._jacobian = surface_of(linearized).jacobian
        self._pending = PendingUpdate(
            self._placement, self._jacobian, residual.evaluation, self._surface.residual
        )
        balance = residual.balance + self._pending.balance
        return Residual(residual.evaluation, balance, balance.ravel())

    def eliminate(self, x: np.ndarray, update: np.ndarray, linearized: Evaluation) -> np.ndarray:
        traces = self._placement.skin.traces(update.reshape(linearized.U.shape))
        self._update = self._pending.update + self._jacobian.response(traces)
        return update

    def advanced(self, share: float) -> Stage:
        posed = self._surface.posed
        moved = posed._replace(Y=posed.Y + share * self._update)
        return replace(self._stage, context=with_surface(self._stage.context, moved))

    def admitted(self, solution: Evaluation | None, *, done: bool) -> Evaluation | None:
        """Return the solution with the pending update, if that is small enough to be the last."""
        error = _relative_size(self._pending.update, self._surface)
        # All ranks have the same surface, but must agree even if their processors round otherwise.
        self._note_error(float(largest(self._placement.skin.body.comm, error)))
        if solution is None:
            return None
        if self._has_converged or (self._error <= self._loose and self._may_stop_early()):
            return self._pending.applied(solution)
        return None

    def concluded(self, solution: Evaluation) -> tuple[Stage, Mapping[str, np.ndarray]]:
        context = with_surface(self._stage.context, surface_of(solution).posed)
        return replace(self._stage, context=context), {}

    def _may_stop_early(self) -> bool:
        operator, stage, _ = self._surface.posed
        return operator.may_stop_early(stage.context)


def _relative_size(update: np.ndarray, surface: SurfaceIterate) -> float:
    """Return the largest of an update's coefficients, relative to the size of its species."""
    operator, stage, Y = surface.posed
    scales, count = stage.context.scales, Y.shape[1]
    floors = np.maximum(NEGLIGIBLE * scales.density, FED * scales.fed(stage.context.time))[:count]
    sizes = np.maximum(np.abs(Y).max(axis=(0, 2)), floors / operator.basis.constant)
    shares = np.abs(update).max(axis=(0, 2)) / sizes
    return float(np.nan_to_num(shares, nan=math.inf).max())
