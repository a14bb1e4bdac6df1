"""What follows a failed solve. This is the whole list, in the order in which it is tried.

For the same stage (`REMEDIES`):

1. If incomplete factors have failed, take the usual linear solver.
2. If the step's length is the user's, reach the solution through easier problems.
3. If the linear solver has failed, take the most robust one.
4. If the paper's scheme has failed, take the edge scheme.

Then for the step (`plan_after`):

5. If the formula was at fault, lower its order.
6. Else shorten the step too.

The run ends when the steps have become too short, or have failed too often.
"""

import math
from collections import Counter

from ..physics.interfaces.state import Plan, Solved
from ..schemes.pair import Schemes
from ..schemes.stages import Cause, Failure, Task

_OF_THE_FORMULA = {Cause.HISTORY: "history_rejections", Cause.ENTROPY: "entropy_rejections"}
"""The failures that a lower order mends, with the names under which they are counted."""


def _usual_linear_solver(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """The policy has noted the failure, and chooses otherwise for the same task."""
    return task if cause is Cause.INCOMPLETE_FACTORS else None


def _continuation(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    has_diverged = cause in (Cause.NEWTON, Cause.LINEAR_SOLVER)
    if has_diverged and not task.continued and schemes[task.scheme].can_continue:
        return task._replace(continued=True)
    return None


def _most_robust_linear_solver(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """It has factors in double precision, for this stage alone."""
    if cause is not Cause.LINEAR_SOLVER or task.robust:
        return None
    if not schemes[task.scheme].has_more_robust_solver():
        return None
    return task._replace(robust=True, continued=False)


def _edge_scheme(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """The paper's scheme has no solution, or one with too much contrast."""
    fallback = schemes.selector.fallback(task.scheme)
    if fallback is None or cause is Cause.HISTORY:
        return None
    return task._replace(scheme=fallback, continued=False, robust=False)


REMEDIES = (_usual_linear_solver, _continuation, _most_robust_linear_solver, _edge_scheme)
"""Each gives the task to try next, or None if it does not apply."""


def solve_stage(schemes: Schemes, task: Task, work: Counter[str]) -> Solved | Failure:
    """Solve a stage, with one remedy after another while that fails."""
    streak = task.combination.near[0].continued
    if schemes[task.scheme].can_continue and not _is_time_to_retry_plain_newton(streak):
        task = task._replace(continued=True)
    while True:
        result = schemes[task.scheme].solve(task, work)
        if not isinstance(result, Failure):
            return result
        changed = _remedied(schemes, task, result.cause)
        if changed is None:
            return result
        if changed.robust and not task.robust:
            work["linear_rescues"] += 1
        task = changed


def plan_after(failure: Failure, plan: Plan, shorter: float, work: Counter[str]) -> Plan:
    """The plan for the next try at a step that has failed, which may have this `shorter` length."""
    if failure.cause in _OF_THE_FORMULA:
        work[_OF_THE_FORMULA[failure.cause]] += 1
        return Plan(plan.dt, plan.order - 1)
    work["newton_failures"] += 1
    return Plan(shorter, max(plan.order - 1, 1))


def is_of_the_formula(failure: Failure) -> bool:
    """Whether a lower order alone mends it."""
    return failure.cause in _OF_THE_FORMULA


def _remedied(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    for remedy in REMEDIES:
        changed = remedy(schemes, task, cause)
        if changed is not None:
            return changed
    return None


def _is_time_to_retry_plain_newton(streak: int) -> bool:
    """Whether it is, after so many stages in a row that needed a continuation: 0, 1, 3, 7, …"""
    return math.log2(streak + 1).is_integer()
