"""Choosing between explicit and implicit steps, by the work that each needs for the same time.

The work is counted and never timed, so that a run can be repeated, on any number of ranks.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ...base.errors import InputError, concerning
from ...newton.options import Solver
from ...physics.discretization import Discretization
from ...physics.interfaces.effect import Effect
from ...physics.interfaces.state import ExplicitPlan
from ..control import TINY, local_tolerance
from ..options import Time
from . import chebyshev

_SUBSTEPS_PER_STEP = 12
_EVALUATIONS_PER_STEP = 60
"""An explicit step ends once it has had so many of both. Finding its state then takes at most a
quarter of its work."""
BDF_STEPS_PER_EXPLICIT_STEP = 4
"""An explicit step is about as long as so many steps of BDF."""


class _Cost(NamedTuple):
    """The work of one operation, in units of an evaluation of the rate for one unknown.

    The `overhead` does not grow with the problem, and is mostly Python's.
    """

    per_unknown: float
    overhead: float


_EVALUATION = _Cost(1, 300)
"""One evaluation of the rate, which is one stage."""
_SURFACE = _Cost(0.1, 1e4)
"""What a surface adds to an evaluation. The vectors are copied, and Python passes on the traces."""
_CALLBACK = _Cost(10, 2.5e4)
"""A term that an evaluation leaves to Python."""
_DERIVED_FIELD = _Cost(0.6, 1.5e4)
"""A convolution, or a potential that is projected, in one evaluation."""
_SUBSTEP = _Cost(2, 8e3)
"""A substep's error estimate, and the look at its means."""
_MENDING_ROUND = _Cost(0.3, 600)
"""A round of mending. A mixture that lacks a species over a wide region takes up to a hundred."""
_STATE = _Cost(25, 6e4)
"""Finding w and the entropy, and recording them, at the end of any step."""
_ITERATION = _Cost(10, 2.5e4)
"""An iteration of Newton's method."""
_JACOBIAN = _Cost(10, 2.5e4)
"""A Jacobian with its factors. Its cost per unknown is multiplied by the unknowns in a cell."""


class _ImplicitWork(NamedTuple):
    """The counts of one implicit step."""

    iterations: float
    jacobians: float


_USUAL_IF_SMOOTH = _ImplicitWork(iterations=3, jacobians=0.25)
_USUAL_AT_A_FRONT = _ImplicitWork(iterations=6, jacobians=2)
"""These stand in for the counts of implicit steps while the steps are explicit."""
_ADVANTAGE = 1.3
"""The other kind of step takes over if it needs so many times less work."""
_LEAST_ACTIVE = 0.02
"""The least share of the densities that takes part in a change, as if only a thin front moves."""
_SHORTEST_PAUSE = 4
_LONGEST_PAUSE = 64
"""The fewest and the most implicit steps before explicit ones are tried again."""
_STEPS_AVERAGED = 4
"""Only some implicit steps make a Jacobian, so their cost is a running mean over so many."""
_ORDINARY_TRAVEL = 4.0
"""A run's *travel* is the sum of the relative changes of the densities in its explicit steps. It is
about this if a front crosses the domain, or a pattern forms. The local tolerance is set for such a
run."""
_MOST_SHORTENING = 4.0
"""In a run that travels further, the substeps become up to so many times shorter. Their error is
then like that of BDF."""


def may_be_explicit(
    effects: Sequence[Effect], time: Time, solver: Solver, prefers_paper: bool
) -> bool:
    """Whether any step may be explicit. It raises if all are to be, and cannot."""
    if time.explicit is not True:
        # Any other option of the solver shows that the user wants implicit steps.
        default = Solver(tolerance=solver.tolerance, max_iterations=solver.max_iterations)
        return time.explicit == "auto" and solver == default and not _obstacle(effects, time)
    obstacle = _obstacle(effects, time)
    if prefers_paper:
        obstacle = "the options of the space select the paper's scheme"
    if obstacle:
        with concerning("time.explicit"):
            raise InputError(f'The steps cannot be explicit, since {obstacle}. Choose "auto".')
    return True


def _obstacle(effects: Sequence[Effect], time: Time) -> str:
    """A clause that says why no step can be explicit, if that is so."""
    if time.control != "error":
        return f"they need error control, and the control is '{time.control}'"
    if time.order == 1:
        return "they are of order 2, and the highest order is 1"
    obstacles = [effect.obstacle_to_explicit_steps for effect in effects]
    return next(filter(None, obstacles), "")


class ExplicitChoice:
    """It compares the work of the two kinds of step. What it learns is kept in an `ExplicitPlan`.

    If the cells' means have needed any `rounds` of mending, the solution is taken to have a front.

    is_forced: whether all steps must be explicit, whatever they cost.
    """

    def __init__(self, discretization: Discretization, time: Time) -> None:
        assert time.order
        basis, equations = discretization.basis, discretization.equations
        self.is_forced = time.explicit is True
        self._has_stop_test = time.stop is not None
        self._unknowns = basis.unknowns(equations.size)
        # Those of one cell that act on each other: of all species, or of one.
        coupled_unknowns = equations.structure.edge_group * basis.size
        self._derived_fields = int(equations.fields.derived.sum())
        self._has_surface = discretization.surface is not None
        self._jacobian = _Cost(_JACOBIAN.per_unknown * coupled_unknowns, _JACOBIAN.overhead)
        self._tolerance = local_tolerance(time, chebyshev.ORDER)
        # The step h with which BDF meets its tolerance for exp(t), as `chebyshev.accurate_step`.
        # Its relative error is h^power / power.
        power = time.order + 1
        self._accurate_bdf_step = (power * local_tolerance(time)) ** (1 / power)

    def tolerance(self, explicit_plan: ExplicitPlan) -> float:
        """The error allowed in one substep.

        The errors of a pulse or an oscillation add up for as long as it goes on. So the substeps
        of a long run shrink until the error for each unit of travel falls as 1 / travel.
        """
        excess = max(explicit_plan.travel / _ORDINARY_TRAVEL, 1)
        shortening = min(excess ** (1 / chebyshev.ORDER), _MOST_SHORTENING)
        return float(self._tolerance / shortening ** (chebyshev.ORDER + 1))

    def substeps_per_step(self, stages: float) -> float:
        """The number of substeps that make a step, if each has so many stages.

        A test that stops the run is tried only between steps, so those are then as short as BDF's.
        """
        if self._has_stop_test:
            return _SUBSTEPS_PER_STEP / BDF_STEPS_PER_EXPLICIT_STEP
        return max(_SUBSTEPS_PER_STEP, _EVALUATIONS_PER_STEP / stages)

    def pays(self, explicit_plan: ExplicitPlan, callbacks: int) -> bool:
        """Whether the next substep needs less work per time than implicit steps would.

        `callbacks` is the number of terms that an evaluation leaves to Python. The kind of step
        that came last is favoured by _ADVANTAGE.
        """
        if self.is_forced:
            return True
        substep = explicit_plan.substep
        cost = self._substep_cost(explicit_plan, callbacks)
        follows_implicit_steps = explicit_plan.implicit_cost != 0
        if follows_implicit_steps:
            implicit_cost_per_time = explicit_plan.implicit_cost / explicit_plan.implicit_step
            return _ADVANTAGE * cost / substep < implicit_cost_per_time
        usual_work = _USUAL_AT_A_FRONT if explicit_plan.rounds else _USUAL_IF_SMOOTH
        usual_cost = self._implicit_cost(usual_work)
        return cost / substep < _ADVANTAGE * usual_cost / self.implicit_step(explicit_plan)

    def implicit_step(self, explicit_plan: ExplicitPlan) -> float:
        """The likely length of an implicit step, after explicit ones."""
        by_orders = self._substeps_per_bdf_step(explicit_plan) * explicit_plan.substep
        return max(by_orders, explicit_plan.implicit_step)

    def after_explicit(self, explicit_plan: ExplicitPlan, dt: float, change: float) -> ExplicitPlan:
        """The plan after a step of length `dt` that has changed the densities by this share.

        Near a steady state, stability may hold the substeps back while BDF's steps would grow. So
        the length of those is also estimated from the rate of change.
        """
        # If that share alone has changed, it has done so at the rate change / (dt · share). BDF's
        # step for exp(t) is divided by this rate.
        implicit_step = dt * _LEAST_ACTIVE * self._accurate_bdf_step / max(change, TINY)
        return explicit_plan._replace(
            implicit_cost=0.0, implicit_step=implicit_step, travel=explicit_plan.travel + change
        )

    def after_refusal(self, explicit_plan: ExplicitPlan) -> ExplicitPlan:
        """The plan after an explicit step that has failed or would not have paid.

        It has a pause of implicit steps, which is twice as long as the last.
        """
        pause = min(max(2 * explicit_plan.pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        return ExplicitPlan(pause=pause, waiting=pause, travel=explicit_plan.travel)

    def after_implicit(
        self, explicit_plan: ExplicitPlan, work: Counter[str], next_step: float, *, mended: bool
    ) -> ExplicitPlan:
        """The plan after an implicit step that took this `work`, and may have `mended` means."""
        explicit_plan = explicit_plan._replace(rounds=float(mended))
        cost = self._implicit_cost(_ImplicitWork(work["newton_iterations"], work["jacobians"]))
        earlier_cost = explicit_plan.implicit_cost
        if earlier_cost:
            cost = earlier_cost + (cost - earlier_cost) / _STEPS_AVERAGED
        return ExplicitPlan(
            substep=next_step / self._substeps_per_bdf_step(explicit_plan),
            rounds=explicit_plan.rounds,
            implicit_cost=cost,
            implicit_step=next_step,
            pause=explicit_plan.pause,
            waiting=max(explicit_plan.waiting - 1, 0),
            travel=explicit_plan.travel,
        )

    def _substeps_per_bdf_step(self, explicit_plan: ExplicitPlan) -> float:
        """The number of substeps that cover the time of one step of BDF, at the same accuracy."""
        accurate_substep = chebyshev.accurate_step(self.tolerance(explicit_plan))
        if_smooth = max(self._accurate_bdf_step / accurate_substep, 1)
        # A front jolts BDF at each cell, and its high orders then gain little.
        return math.sqrt(if_smooth) if explicit_plan.rounds else if_smooth

    def _substep_cost(self, explicit_plan: ExplicitPlan, callbacks: int) -> float:
        """The work of the next substep, with its share of the state at the end of the step."""
        stages = chebyshev.stages_for(explicit_plan.substep * explicit_plan.radius)
        evaluation = self._total(_EVALUATION) + callbacks * self._total(_CALLBACK)
        evaluation += self._derived_fields * self._total(_DERIVED_FIELD)
        evaluation += self._has_surface * self._total(_SURFACE)
        mending = explicit_plan.rounds * self._total(_MENDING_ROUND)
        state = self._total(_STATE) / self.substeps_per_step(stages)
        return stages * evaluation + self._total(_SUBSTEP) + mending + state

    def _implicit_cost(self, work: _ImplicitWork) -> float:
        iterations = work.iterations * self._total(_ITERATION)
        jacobians = work.jacobians * self._total(self._jacobian)
        return self._total(_STATE) + iterations + jacobians

    def _total(self, cost: _Cost) -> float:
        """An operation's work for this problem."""
        return cost.per_unknown * self._unknowns + cost.overhead
