"""What follows a failed solve. This is the whole list, in the order in which it is tried.

One solve of Newton's method gives up when it is interrupted, stalled, astray or out of patience.
newton/iteration.py lists these safeguards. `Cause` has the other ways in which a stage can fail.

For the same stage (`REMEDIES`):

1. If the linear solver with incomplete LU factors has failed, take the usual one.
2. Reach the solution through easier problems. The edge scheme does so if the step's length is the
   user's, and the paper's scheme if the options have asked for that scheme.
3. If the linear solver has failed, take the most robust one.
4. If the paper's scheme has failed, take the edge scheme.

Then for the step (`plan_after`):

5. If the formula's history is out of the bounds, or the entropy has risen, lower the order.
6. Else lower the order and shorten the step.

The run ends when one step has become too short or has failed too often (`is_hopeless`), or when the
failures of many steps keep the time from advancing (`crawls`).

After a failed explicit step (`Integrator._explicit_step`):

- A substep that is rejected is tried again with a shorter length (explicit/substeps.py).
- If no substep succeeds, or the result is forced out of its bounds, the step is taken implicitly,
  and so are the next few. With `explicit = true` the run ends instead.

After a rise of the entropy (`Stepper.step`):

- An explicit step is taken implicitly. With `explicit = true` it stands, and the run warns.
- An implicit step above order 1 lowers its order, as in 5.
- At order 1 it is solved again to the tight tolerance, and then with its fronts flattened.
- If the entropy still rises, the step stands and the run warns. No later step is flattened.
- With attraction or an energy, any later rise then stands at once.

A step whose estimated error is too large has not failed. control.py plans its next attempt.
"""

import math
from collections import Counter

from ..physics.interfaces.state import History, Plan, Solved
from ..schemes.pair import Schemes
from ..schemes.stages import Cause, Failure, Task
from .options import Time
from .step_lengths import SHORTEST_STEP

_SHORTEST_FIRST_STEP = 1e-50
"""The shortest step over the problem's time scale. At t = 0, round-off sets no other limit.
This lies beyond the cuts that failed solves can make, and far above an underflow."""
_MOST_FAILURES = 10
"""The most failed solves in one step. With cuts to a quarter, it has then shrunk to a millionth."""
_CRAWL_FAILURES = 40
"""A run crawls if the time has hardly grown during so many failed solves."""
_CRAWL_GROWTH = 1.01
"""The time has hardly grown if it has by less than this factor."""
_CRAWL_GROWTH_IF_STUCK = 4.0
"""That factor under the control "steady", if the mesh is too coarse for one of the fields."""

_OF_THE_FORMULA = {Cause.HISTORY: "history_rejections", Cause.ENTROPY: "entropy_rejections"}
"""The failures that a lower order mends, with the names under which they are counted."""


def _usual_linear_solver(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """Repeat the task. `LinearSolverPolicy` has noted the failure, and chooses another solver."""
    return task if cause is Cause.INCOMPLETE_FACTORS else None


def _continuation(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """Ask for a continuation, if the scheme allows one and the task has not had it."""
    has_diverged = cause in (Cause.NEWTON, Cause.LINEAR_SOLVER)
    if has_diverged and not task.continued and schemes[task.scheme].can_continue:
        return task._replace(continued=True)
    return None


def _most_robust_linear_solver(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """Ask for the solver whose factors are in double precision, for this stage alone."""
    if cause is not Cause.LINEAR_SOLVER or task.robust:
        return None
    if not schemes[task.scheme].has_more_robust_solver():
        return None
    return task._replace(robust=True, continued=False)


def _edge_scheme(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """Change schemes, if the paper's has no solution, or one with too much contrast."""
    fallback = schemes.selector.fallback(task.scheme)
    if fallback is None or cause is Cause.HISTORY:
        return None
    return task._replace(scheme=fallback, continued=False, robust=False)


REMEDIES = (_usual_linear_solver, _continuation, _most_robust_linear_solver, _edge_scheme)
"""Each gives the task to try next, or None if it does not apply."""


def solve_stage(schemes: Schemes, task: Task, work: Counter[str]) -> Solved | Failure:
    """Solve a stage, with one remedy after another while that fails."""
    # After stages that needed a continuation, this one mostly starts with one too.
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
    """Whether a lower order alone mends the failure."""
    return failure.cause in _OF_THE_FORMULA


def is_hopeless(failures: int, dt: float, time: float, time_scale: float) -> bool:
    """Whether to give up a step of length `dt` to that time, after so many failed solves in it."""
    shortest = max(SHORTEST_STEP * time, _SHORTEST_FIRST_STEP * time_scale)
    return failures > _MOST_FAILURES or dt < shortest


def latest_failure_times(history: History, failures: int) -> tuple[float, ...]:
    """The history's `failure_times`, after so many failed solves in the step from its state."""
    new_times = failures * (history.state.time,)
    return (*history.failure_times, *new_times)[-_CRAWL_FAILURES:]


def crawls(
    schemes: Schemes, options: Time, history: History, failure_times: tuple[float, ...]
) -> bool:
    """Whether Newton's method has failed many times while the time hardly advanced."""
    if len(failure_times) < _CRAWL_FAILURES:
        return False
    # Steps towards a steady state should grow, but a front may hold them back for long.
    is_stuck = options.control == "steady" and schemes.selector.objection(history.state)
    growth = _CRAWL_GROWTH_IF_STUCK if is_stuck else _CRAWL_GROWTH
    return failure_times[-1] < growth * failure_times[0]


def _remedied(schemes: Schemes, task: Task, cause: Cause) -> Task | None:
    """The task of the first remedy that applies, if any does."""
    for remedy in REMEDIES:
        changed = remedy(schemes, task, cause)
        if changed is not None:
            return changed
    return None


def _is_time_to_retry_plain_newton(streak: int) -> bool:
    """Whether to try Newton's method alone, after so many stages in a row with a continuation.

    It is tried ever more rarely: after 0, 1, 3, 7, … of them.
    """
    return math.log2(streak + 1).is_integer()
