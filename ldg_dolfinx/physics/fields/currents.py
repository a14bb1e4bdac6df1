"""The flux of a majority through a contact, where drift and diffusion cancel to round-off."""

import numpy as np

from ...base.parallel import largest
from ...mesh.spaces.reductions import peaks
from ..interfaces.effect import SolverTools
from ..interfaces.operator import Operator
from ..interfaces.state import State
from ..interfaces.term import Evaluation

DIFFERENCE = 1e-6
"""In the unknowns' units. A central difference over it is off by its square."""


def refined_inflows(state: State, X: np.ndarray, tools: SolverTools) -> np.ndarray | None:
    """This rank's share of the rates as (wall, species), if there are contacts.

    Rounding the unknowns can change such a flux by more than its value. Newton's next update is
    too small to be added to them, but its effect on the flux is not, and takes that error away.
    """
    assert state.stage
    operator, stored = tools.operator(state.scheme, state.scales), state.scales.stored
    if not any(stored[i] for wall in operator.discretization.walls for i in wall.values):
        return None
    stage = state.stage.within(histories={})  # so that it has no other unknowns
    found = tools.solve_tightly(state.scheme, stage, X, fresh=True)
    if isinstance(found, str):
        return None
    jacobian = tools.linearization(state.scheme, state.scales)
    return inflows_after(operator, found, jacobian.exact_update(operator.residual(stage, found)))


def inflows_after(operator: Operator, found: Evaluation, update: np.ndarray) -> np.ndarray:
    """The rates after an `update`, to first order."""
    X, context = found.iterate.X, found.iterate.context
    units = operator.units(context.scales, context.scales.density)[0]
    stretch = DIFFERENCE / max(largest(operator.basis.comm, peaks(update) / units).max(), 1e-16)
    ahead, behind = (
        operator.inflows(operator.evaluate(X + k * stretch * update, context)) for k in (1, -1)
    )
    return operator.inflows(found) + (ahead - behind) / (2 * stretch)
