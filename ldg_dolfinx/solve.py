"""The library's entry points."""

import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from . import failures, notices, parallel
from .errors import InputError, LdgError, SetupError
from .forms.space import Space
from .meshes.domain import as_domain
from .output.options import Output
from .problem import Problem
from .result import Result
from .run import Callback, Run
from .stepping.options import Solver, Time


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

    `callback` gets the result so far after each accepted step. A solve that fails raises
    `SolveError`, whose `result` is the last accepted state.
    """
    time = time if isinstance(time, Time) else Time(time)
    with prepared(problem, time, space or Space(), solver or Solver(), output or Output()) as run:
        return run.complete(callback)


def steady_state(
    problem: Problem,
    *,
    tolerance: float = 1e-8,
    space: Space | None = None,
    solver: Solver | None = None,
    output: Output | None = None,
) -> Result:
    """The steady state that ever longer steps lead to. It keeps the conserved masses."""
    time = Time(control="steady", steady=tolerance)
    return solve(problem, time, space=space, solver=solver, output=output)


@contextmanager
def prepared(
    problem: Problem,
    time: Time,
    space: Space,
    solver: Solver,
    output: Output,
    warnings: Sequence[str] = (),
) -> Iterator[Run]:
    """`warnings` were given while the problem was made."""
    for given, kind in ((problem, Problem), (space, Space), (solver, Solver), (output, Output)):
        if not isinstance(given, kind):
            raise InputError(f"Expected a {kind.__name__}, not {given!r}.")
    # Overflow in a trial step is an ordinary failure of that step, and is handled as one.
    with parallel.one_blas_thread(), np.errstate(all="ignore"), notices.keeping(list(warnings)):
        run = None
        try:
            run = Run(problem, time, space, solver, output)
            yield run
        except BaseException as error:
            if not failures.struck_all(error, as_domain(problem.domain).comm):
                # The others wait for this rank, so there is nothing that a caller could do.
                if not isinstance(error, LdgError):
                    traceback.print_exception(error, file=sys.__stderr__)
                failures.abort(str(error), 2 if isinstance(error, InputError | SetupError) else 1)
            if run:
                run.close()
            raise
        run.close()
