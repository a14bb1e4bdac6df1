"""The library's entry points."""

from collections.abc import Sequence

from ..base import notices
from ..newton.options import Solver
from ..physics.problem import Problem
from ..physics.space import Space
from ..results.files.options import Output
from ..results.result import Result
from ..run import Callback, prepared, require_kinds
from ..stepping.options import Time
from .accuracy.passes import Passes
from .accuracy.request import requested_accuracy
from .meshing.held import on_solvers_mesh
from .meshing.inherited import resumed_mesh


def solve(
    problem: Problem,
    time: Time | float,
    *,
    space: Space | None = None,
    solver: Solver | None = None,
    output: Output | None = None,
    callback: Callback | None = None,
) -> Result:
    """Integrate from t = 0. A number as `time` is the end, with error control.

    `callback` gets the result so far after each accepted step, in each pass if the solver chooses
    the mesh. A solve that fails raises `SolveError`, whose `result` is the last accepted state.
    """
    time = time if isinstance(time, Time) else Time(time)
    return complete(
        problem,
        time,
        space=space or Space(),
        solver=solver or Solver(),
        output=output or Output(),
        callback=callback,
    )


def steady_state(
    problem: Problem,
    *,
    tolerance: float = 1e-8,
    space: Space | None = None,
    solver: Solver | None = None,
    output: Output | None = None,
) -> Result:
    """Find the steady state that ever longer steps lead to. It keeps the conserved masses.

    The search ends once the densities would change by less than the fraction `tolerance`.
    """
    time = Time(control="steady", steady=tolerance)
    return solve(problem, time, space=space, solver=solver, output=output)


def complete(
    problem: Problem,
    time: Time,
    space: Space,
    solver: Solver,
    output: Output,
    callback: Callback | None = None,
    case: str | None = None,
    warnings: Sequence[str] = (),
) -> Result:
    """Solve with all options given: in passes if an accuracy is asked for, and else in one run.

    `case` is the text of case.toml, and `warnings` were given while the problem was made. All ranks
    must call it together.
    """
    require_kinds(problem, space, solver, output)
    with notices.keeping(list(warnings)) as warnings:
        _warn_of_unstable_states(problem, time)
    if requested_accuracy(problem, space):
        return Passes(problem, time, space, solver, output, warnings).complete(callback, case)
    # A shape that is cut out of a box gets its mesh from the solver, even without an accuracy.
    with notices.keeping(list(warnings)) as warnings:
        mesh = resumed_mesh(problem, space, output, case)
    problem, time, output = on_solvers_mesh(problem, time, space, output, mesh)
    with prepared(problem, time, space, solver, output, warnings) as run:
        return run.complete(callback, case)


def _warn_of_unstable_states(problem: Problem, time: Time) -> None:
    """Warn if a mixture that may separate is to be brought to rest by long steps."""
    model = problem.model
    if time.control == "steady" and model.energy is not None and model.gradient_energy is not None:
        notices.warn(
            'The control "steady" takes steps that are too long for phases to separate, so it may '
            "end in an unstable state, such as the uniform mixture. To reach a stable one, remove "
            "the control and give `steady = 1e-8` in [time]."
        )
