"""The flux of a majority through a contact, where drift and diffusion cancel to round-off."""

import numpy as np

from ...base.parallel import largest
from ...mesh.spaces.reductions import peaks
from ..interfaces.effect import SolverTools
from ..interfaces.operator import Operator
from ..interfaces.state import State
from ..interfaces.term import Evaluation

DIFFERENCE_STEP = 1e-6
"""The step of a central difference, in the unknowns' units. The result is off by its square."""
_LEAST_UPDATE = 1e-16
"""An update counts as at least this large in those units, so that one of 0 can be stretched too."""


def refined_inflows(state: State, X: np.ndarray, tools: SolverTools) -> np.ndarray | None:
    """Return this rank's share of the rates of inflow as (wall, species), free of round-off.

    Rounding the unknowns can change such a flux by more than its value. Newton's next update is
    too small to be added to them, but its effect on the flux is not, and takes that error away.

    The result is None if there are no contacts, or if the state's stage cannot be solved again.
    X has the coordinates of the state. All ranks call it together.
    """
    assert state.stage
    operator = tools.operator(state.scheme, state.scales)
    is_species = state.scales.stored
    if not any(is_species[i] for wall in operator.discretization.walls for i in wall.values):
        return None
    stage = state.stage.within(histories={})  # Without those, it has no other unknowns.
    solution = tools.solve_tightly(state.scheme, stage, X, fresh=True)
    if isinstance(solution, str):
        return None
    jacobian = tools.linearization(state.scheme, state.scales)
    update = jacobian.exact_update(operator.residual(stage, solution))
    return inflows_after(operator, solution, update)


def inflows_after(operator: Operator, evaluation: Evaluation, update: np.ndarray) -> np.ndarray:
    """Return this rank's share of the rates of inflow after an `update` of X, to first order.

    The update is stretched until a difference can show its effect. All ranks call it together.
    """
    X, context = evaluation.iterate.X, evaluation.iterate.context
    units = operator.units(context.scales, context.scales.density)[0]
    size = largest(operator.basis.comm, peaks(update) / units).max()
    stretch = DIFFERENCE_STEP / max(size, _LEAST_UPDATE)
    ahead = operator.inflows(operator.evaluate(X + stretch * update, context))
    behind = operator.inflows(operator.evaluate(X - stretch * update, context))
    return operator.inflows(evaluation) + (ahead - behind) / (2 * stretch)
