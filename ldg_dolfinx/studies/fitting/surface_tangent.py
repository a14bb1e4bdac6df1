"""The surface's part in the derivative of a stage with respect to a parameter."""

from dataclasses import replace

import numpy as np

from ...newton.newton import Newton
from ...physics.interfaces.context import Context
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.state import EDGE
from ...physics.interfaces.term import Evaluation
from ...physics.surfaces.exchange import PendingUpdate, SurfaceStage, surface_of, with_surface
from ...stepping.surface import SurfaceStepping
from .changes import Change, PerturbedProblem


class SurfaceTangent:
    """The surface's equations, linearised at the bulk's `evaluation` of a stage's solution.

    The methods take the bulk's evaluations of a perturbed problem. All ranks call them together.
    """

    def __init__(self, stepping: SurfaceStepping, evaluation: Evaluation) -> None:
        self._stepping = stepping
        self._original = surface_of(evaluation)
        self._W, self._U = self._concluded(evaluation)

    def posed(
        self, context: Context, problem: PerturbedProblem, history: Change, of_start: Change | None
    ) -> Context:
        """Give a context the perturbed surface's stage. The changes are the bulk's."""
        assert problem.surface and history.surface and of_start
        _, of_run, Y = self._original.posed
        operator, stage = problem.surface.stage(EDGE, of_run, history.surface, of_start.surface)
        return with_surface(context, SurfaceStage(operator, stage, Y))

    def update(
        self, newton: Newton, evaluation: Evaluation, residual: np.ndarray
    ) -> tuple[np.ndarray, Context]:
        """Take a step of Newton's method, where the bulk's residual has changed by this much.

        Returns the bulk's update, and the context with the surface's new unknowns.
        """
        pending = self._pending(evaluation)
        update = newton.exact_update(residual + pending.balance)
        response = self._original.jacobian.response(self._stepping.placement.skin.traces(update))
        posed = surface_of(evaluation).posed
        moved = posed._replace(Y=posed.Y + pending.update + response)
        return update, with_surface(evaluation.iterate.context, moved)

    def change(self, evaluation: Evaluation) -> Change:
        """The change of the surface's state."""
        W, U = self._concluded(evaluation)
        return Change(W - self._W, U - self._U, variables=np.zeros(0))

    def inflows(self, operator: Operator, evaluation: Evaluation) -> np.ndarray:
        """What `Method.inflows` gives. The pending update takes out the noise of a fast law."""
        iterate = evaluation.iterate
        alone = operator.evaluate(iterate.X, replace(iterate.context, histories={}))
        surface = surface_of(self._pending(evaluation).applied(evaluation))
        exchanged = self._stepping.placement.by_wall(surface.inflow)
        return operator.inflows(alone) + exchanged / operator.basis.comm.size

    def _pending(self, evaluation: Evaluation) -> PendingUpdate:
        """The update towards the residual that the surface has in the run's own stage."""
        residual = surface_of(evaluation).residual - self._original.residual
        placement, jacobian = self._stepping.placement, self._original.jacobian
        return PendingUpdate(placement, jacobian, evaluation, residual)

    def _concluded(self, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """W and U of the surface's state."""
        surface = surface_of(evaluation)
        operator = surface.posed.operator
        mended, _ = operator.mended(self._stepping.own_part(surface.evaluation))
        return operator.concluded(mended).W, mended.U
