"""The fields at t = 0."""

from dataclasses import replace

import numpy as np

from ...base.errors import SolveError
from ...base.parallel import total
from ..interfaces.context import Context, Stage
from ..interfaces.effect import SolverTools
from ..interfaces.state import State
from ..scales.scales import Scales

_INSTANT = 1e-40
"""Of the diffusion time: a stage in which no density moves."""


def first_instant(start: State, scales: Scales) -> Stage:
    """The stage that finds the fields of the initial densities."""
    tau = _INSTANT * float(scales.diffusion_times.min())
    return Stage(Context(start.instant, scales, tau), start.U, holds_densities=True)


def with_fields(datum: State, tools: SolverTools) -> State:
    """The initial state with its fields, by the scheme that goes on from it."""
    state, stored = datum, datum.scales.stored
    scheme = tools.first_scheme(datum.scales)
    for _ in range(2):
        stage, operator = first_instant(datum, state.scales), tools.operator(scheme, state.scales)
        found = tools.solve_tightly(scheme, stage, operator.coordinates(state.start))
        if isinstance(found, str):
            raise SolveError(
                f"The fields at t = 0 could not be found: {found}. Check that their "
                "boundary conditions have a solution."
            )
        found = replace(found, U=np.where(stored[:, None], datum.U, found.U))
        operator.check(found)
        whole = tools.state(scheme, found, stage, datum.supplied)
        state = datum._replace(
            W=np.where(stored[:, None], datum.W, found.W),
            U=found.U,
            entropy=datum.entropy + float(total(operator.basis.comm, operator.energy(found))),
            lowest=np.where(stored, datum.lowest, whole.lowest),
            highest=np.where(stored, datum.highest, whole.highest),
        )
        scales = tools.sizes.follow(stage.context.scales, state.peaks, state.instant)
        state = state._replace(scales=scales)
        solved_with, scheme = scheme, tools.next_scheme(state)
        if scheme == solved_with:
            break
    return state
