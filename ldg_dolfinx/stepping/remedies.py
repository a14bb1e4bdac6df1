"""What follows a failed solve.

The first of REMEDIES that applies changes the task, which is then tried again. When none is left,
the step is rejected, and the integrator tries a shorter one at a lower order.
"""

from collections import Counter

from .stages import Cause, Failure, Solved, StageSolver, Task


def _continuation(solver: StageSolver, task: Task, cause: Cause) -> Task | None:
    """Start from a smoother problem, if the step's length is the user's."""
    diverged = cause in (Cause.NEWTON, Cause.LINEAR_SOLVER)
    applies = diverged and not task.continued and solver.can_continue(task.edge)
    return task._replace(continued=True) if applies else None


def _sturdier_linear_solver(solver: StageSolver, task: Task, cause: Cause) -> Task | None:
    """Factors in double precision, for this stage alone."""
    applies = (
        cause is Cause.LINEAR_SOLVER and not task.sturdy and solver.schemes.has_sturdier(task.edge)
    )
    return task._replace(sturdy=True, continued=False) if applies else None


def _edge_scheme(solver: StageSolver, task: Task, cause: Cause) -> Task | None:
    """The paper's has no solution, or one with too much contrast."""
    applies = cause is not Cause.HISTORY and not task.edge and solver.selector.may_fall_back
    return task._replace(edge=True, continued=False, sturdy=False) if applies else None


REMEDIES = (_continuation, _sturdier_linear_solver, _edge_scheme)


def solve_stage(solver: StageSolver, task: Task, work: Counter[str]) -> Solved | Failure:
    # After stages that needed a continuation, Newton's method alone is tried ever more seldom.
    streak = task.near[0].continued
    if streak & (streak + 1) and solver.can_continue(task.edge):
        task = task._replace(continued=True)
    while isinstance(result := solver.solve(task, work), Failure):
        changed = next(
            filter(None, (remedy(solver, task, result.cause) for remedy in REMEDIES)), None
        )
        if changed is None:
            return result
        work["linear_rescues"] += changed.sturdy > task.sturdy
        task = changed
    return result
