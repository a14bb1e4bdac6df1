"""Finding the fields at t = 0, from the initial densities."""

from dataclasses import replace

import numpy as np

from ...base.errors import SolveError
from ...base.parallel import total
from ..interfaces.context import Context, Stage
from ..interfaces.effect import SolverTools
from ..interfaces.state import State
from ..scales.scales import Scales

_INSTANT = 1e-40
"""The length of a stage in which no density moves, as a share of the shortest diffusion time."""


def first_instant(start: State, scales: Scales) -> Stage:
    """Pose the stage that finds the fields of the initial densities."""
    tau = _INSTANT * float(scales.diffusion_times.min())
    return Stage(Context(start.instant, scales, tau), start.U, holds_densities=True)


def with_fields(datum: State, tools: SolverTools) -> State:
    """Return the initial state with its fields, as found by the scheme that goes on from it.

    The choice of the scheme depends on the fields. So if they call for the other one, they are
    found once more with that. All ranks call it together.
    """
    first_scheme = tools.first_scheme(datum.scales)
    state = _solve_for_fields(datum, datum, first_scheme, tools)
    scheme = tools.next_scheme(state)
    if scheme != first_scheme:
        state = _solve_for_fields(datum, state, scheme, tools)
    return state


def _solve_for_fields(datum: State, guess: State, scheme: str, tools: SolverTools) -> State:
    """Return the `datum` with the fields that this scheme finds, starting from those of `guess`."""
    is_species = datum.scales.stored
    stage = first_instant(datum, guess.scales)
    operator = tools.operator(scheme, guess.scales)
    solution = tools.solve_tightly(scheme, stage, operator.coordinates(guess.start))
    if isinstance(solution, str):
        raise SolveError(
            f"The fields at t = 0 could not be found: {solution}. Check that their "
            "boundary conditions have a solution."
        )
    # The species keep all that the datum says of them. Only the fields come from the solution.
    solution = replace(solution, U=np.where(is_species[:, None], datum.U, solution.U))
    operator.check(solution)
    solved = tools.state(scheme, solution, stage, datum.supplied)
    energy = float(total(operator.basis.comm, operator.energy(solution)))
    state = datum._replace(
        W=np.where(is_species[:, None], datum.W, solution.W),
        U=solution.U,
        entropy=datum.entropy + energy,
        lowest=np.where(is_species, datum.lowest, solved.lowest),
        highest=np.where(is_species, datum.highest, solved.highest),
    )
    scales = tools.sizes.follow(stage.context.scales, state.peaks, state.instant)
    return state._replace(scales=scales)
