"""Watching Newton's method in the first step."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...base.errors import InputError
from ...base.parallel import largest
from ...newton.iteration import Iteration
from ...newton.options import Solver
from ...physics.discretization import count_components
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files.options import Output
from ...results.result import Result
from ...run import prepared
from ...stepping.options import Time

_MOST_UNKNOWNS = 5000
"""Each condition number is computed from the whole Jacobian as a dense matrix."""


def trace_newton(
    problem: Problem, step: float, *, space: Space | None = None
) -> tuple[Result, dict[str, np.ndarray]]:
    """Take one backward Euler step, with a new Jacobian in each iteration.

    Also return the "condition" number of each Jacobian, with "max_w", the largest coefficient,
    and the relative "residual" at that iterate. The problem must be small.
    """
    rows = []
    one_step = Time(step, step=step)
    with prepared(problem, one_step, space or Space(), Solver(jacobian="fresh"), Output()) as run:
        basis, state = run.discretization.basis, run.history.state
        newton = run.method.schemes[state.scheme].newton(state.scales)
        if basis.unknowns(count_components(problem)) > _MOST_UNKNOWNS:
            raise InputError(f"trace_newton handles at most {_MOST_UNKNOWNS} unknowns.")

        def note(iteration: Iteration) -> None:
            max_w = float(largest(basis.comm, np.abs(iteration.now.evaluation.W).max(initial=0)))
            condition = _condition_number(newton.system.matrix, basis.comm)
            rows.append([condition, max_w, iteration.convergence.residual])

        newton.monitor = note
        result = run.complete()
    return result, dict(zip(("condition", "max_w", "residual"), np.transpose(rows), strict=True))


def _condition_number(matrix: PETSc.Mat, comm: MPI.Comm) -> float:
    """The condition number in the 2-norm. All ranks must call it together."""
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    columns = np.arange(matrix.getSize()[1], dtype=PETSc.IntType)
    owned_rows = matrix.getValues(rows, columns).reshape(len(rows), len(columns))
    return float(np.linalg.cond(np.concatenate(comm.allgather(owned_rows))))
