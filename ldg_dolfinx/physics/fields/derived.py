"""Derived fields: convolutions and chemical potentials, which follow from the densities directly.

An evaluation computes the convolutions itself, and the chemical potentials too unless a species has
a gradient energy. In that case their loss is ω times the right value less the present one, and
adding it gives the right moments. So no linear solve is needed to find either kind.
"""

from collections.abc import Sequence

import numpy as np

from ...base.parallel import largest
from ...mesh.spaces.reductions import extremes
from ..interfaces.context import Context
from ..interfaces.effect import SolverTools
from ..interfaces.operator import Operator
from ..interfaces.state import EDGE, State
from ..interfaces.term import Evaluation


def first_evaluation(state: State, tools: SolverTools) -> tuple[Operator, Evaluation]:
    """Evaluate the edge scheme's equations in the initial state. All ranks call it together."""
    operator = tools.operator(EDGE, state.scales)
    X = operator.coordinates(state.start)
    return operator, operator.evaluate(X, Context(state.instant, state.scales))


def with_derived_fields(state: State, rows: Sequence[int], tools: SolverTools) -> State:
    """Return the initial state with the derived fields of these indices."""
    if not rows:
        return state
    operator, evaluation = first_evaluation(state, tools)
    basis = operator.basis
    U, W = state.U.copy(), state.W.copy()
    U[:, rows] = (evaluation.U + evaluation.loss)[:, rows]
    W[:, rows] = operator.discretization.stored(U)[:, rows]
    minus_lowest, highest = largest(basis.comm, extremes(basis.at_points(W)))
    is_derived = np.isin(range(len(highest)), rows)
    state = state._replace(
        U=U,
        W=W,
        lowest=np.where(is_derived, -minus_lowest, state.lowest),
        highest=np.where(is_derived, highest, state.highest),
    )
    return state._replace(scales=tools.sizes.follow(state.scales, state.peaks, state.instant))
