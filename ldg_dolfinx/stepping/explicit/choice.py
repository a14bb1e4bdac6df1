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
from ..control import local_tolerance
from ..options import Time
from . import chebyshev

_SUBSTEPS, _EVALUATIONS = 12, 60
"""An explicit step ends once it has had so many of both. Finding its state then takes at most a
quarter of its work."""
IMPLICIT_STEPS = 4
"""Such a step is about as long as so many of BDF."""


class _Cost(NamedTuple):
    """In units of the rate's evaluation for one unknown. The `overhead` is mostly Python's."""

    per_unknown: float
    overhead: float


_EVALUATION = _Cost(1, 300)
_CALLBACK = _Cost(10, 2.5e4)
"""Of a term that an evaluation leaves to Python."""
_SUBSTEP = _Cost(2, 8e3)
"""Its error estimate, and the look at its means."""
_ROUND = _Cost(0.3, 600)
"""Of the mending. A mixture that lacks a species over a wide region takes up to a hundred."""
_STATE = _Cost(25, 6e4)
"""Finding w and the entropy, and recording them, at the end of any step."""
_ITERATION = _Cost(10, 2.5e4)
_JACOBIAN = _Cost(10, 2.5e4)
"""With its factors. Its cost per unknown is multiplied by the number of unknowns in a cell."""

_SMOOTH, _AT_A_FRONT = (3, 0.25), (6, 2)
"""The usual iterations and Jacobians of an implicit step."""
_ADVANTAGE = 1.3
"""The other kind of step takes over if it needs so many times less work."""
_LEAST_ACTIVE = 0.02
"""The share of the densities that takes part in a change, even if a thin front alone moves."""
_PAUSES = 4, 64
"""The fewest and the most implicit steps before explicit ones are tried again."""
_AVERAGED = 4
"""Only some implicit steps make a Jacobian, so their cost is a running mean over so many."""
_ORDINARY_TRAVEL = 4.0
"""A front that crosses the domain, or a pattern that forms, changes the densities by about so many
times their size. The local tolerance is set for such a run."""
_MOST_SHORTENING = 4.0
"""Of the substeps in a run that travels further. Their error is then like that of BDF."""


def may_be_explicit(
    effects: Sequence[Effect], time: Time, solver: Solver, prefers_paper: bool
) -> bool:
    """Whether any step may be. It raises if all are to be and cannot."""
    if time.explicit is not True:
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
    if time.control != "error":
        return f"they need error control, and the control is '{time.control}'"
    if time.order == 1:
        return "they are of order 2, and the highest order is 1"
    obstacles = [effect.obstacle_to_explicit_steps for effect in effects]
    return next(filter(None, obstacles), "")


class Choice:
    def __init__(self, own: Discretization, time: Time) -> None:
        assert time.order
        self._forced, self._watched = time.explicit is True, time.stop is not None
        self._unknowns = own.basis.unknowns(own.equations.size)
        self._block = own.equations.structure.edge_group * own.basis.size
        # For exp(rate · t), each formula's step times the rate at which it meets its tolerance.
        self._implicit_reach = ((time.order + 1) * local_tolerance(time)) ** (1 / (time.order + 1))
        self._tolerance = local_tolerance(time, chebyshev.ORDER)

    def tolerance(self, explicit_plan: ExplicitPlan) -> float:
        """The error allowed in one substep.

        The errors of a pulse or an oscillation add up for as long as it goes on. So the substeps
        of a long run shrink until the error for each unit of travel falls as 1 / travel.
        """
        excess = max(explicit_plan.travel / _ORDINARY_TRAVEL, 1)
        shortening = min(excess ** (1 / chebyshev.ORDER), _MOST_SHORTENING)
        return float(self._tolerance / shortening ** (chebyshev.ORDER + 1))

    def is_due(self, explicit_plan: ExplicitPlan) -> bool:
        """Whether the next step of the edge scheme should try to be explicit."""
        return self._forced or not explicit_plan.waiting

    def substeps(self, stages: float) -> float:
        """That make a step, if each has so many stages.

        A test that stops the run is tried only between steps, so those are then as short as BDF's.
        """
        if self._watched:
            return _SUBSTEPS / IMPLICIT_STEPS
        return max(_SUBSTEPS, _EVALUATIONS / stages)

    def pays(self, explicit_plan: ExplicitPlan, callbacks: int) -> bool:
        """Whether the next substep is worth taking, if an evaluation has so many `callbacks`."""
        if self._forced:
            return True
        stages = chebyshev.stages_for(explicit_plan.substep * explicit_plan.radius)
        evaluation = self._of(_EVALUATION) + callbacks * self._of(_CALLBACK)
        cost = stages * evaluation + self._of(_SUBSTEP) + explicit_plan.rounds * self._of(_ROUND)
        cost += self._of(_STATE) / self.substeps(stages)
        if explicit_plan.implicit_cost:  # it was measured in the steps before
            return (
                _ADVANTAGE * cost / explicit_plan.substep
                < explicit_plan.implicit_cost / explicit_plan.implicit_step
            )
        usual = self._implicit_cost(*(_AT_A_FRONT if explicit_plan.rounds else _SMOOTH))
        return cost / explicit_plan.substep < _ADVANTAGE * usual / self.implicit_step(explicit_plan)

    def implicit_step(self, explicit_plan: ExplicitPlan) -> float:
        """The likely length of one, after explicit steps."""
        return max(
            self._substeps_per_step(explicit_plan) * explicit_plan.substep,
            explicit_plan.implicit_step,
        )

    def after_explicit(self, explicit_plan: ExplicitPlan, dt: float, change: float) -> ExplicitPlan:
        """For a step of length `dt` that has changed the densities by this share.

        Near a steady state, stability may hold the substeps back while BDF's steps would grow.
        """
        step = dt * _LEAST_ACTIVE * self._implicit_reach / max(change, 1e-300)
        return explicit_plan._replace(
            implicit_cost=0.0, implicit_step=step, travel=explicit_plan.travel + change
        )

    def after_refusal(self, explicit_plan: ExplicitPlan) -> ExplicitPlan:
        """An explicit step has failed, or would not have paid. Each such pause is longer."""
        pause = min(max(2 * explicit_plan.pause, _PAUSES[0]), _PAUSES[1])
        return ExplicitPlan(pause=pause, waiting=pause, travel=explicit_plan.travel)

    def after_implicit(
        self, explicit_plan: ExplicitPlan, work: Counter[str], next_step: float, *, mended: bool
    ) -> ExplicitPlan:
        explicit_plan = explicit_plan._replace(rounds=float(mended))
        cost = self._implicit_cost(work["newton_iterations"], work["jacobians"])
        mean = explicit_plan.implicit_cost + (cost - explicit_plan.implicit_cost) / _AVERAGED
        return ExplicitPlan(
            substep=next_step / self._substeps_per_step(explicit_plan),
            rounds=explicit_plan.rounds,
            implicit_cost=mean if explicit_plan.implicit_cost else cost,
            implicit_step=next_step,
            pause=explicit_plan.pause,
            waiting=max(explicit_plan.waiting - 1, 0),
            travel=explicit_plan.travel,
        )

    def _substeps_per_step(self, explicit_plan: ExplicitPlan) -> float:
        """That cover the time of one step of BDF."""
        smooth = max(self._implicit_reach / chebyshev.reach(self.tolerance(explicit_plan)), 1)
        # A front jolts BDF at each cell, and its high orders then gain little.
        return math.sqrt(smooth) if explicit_plan.rounds else smooth

    def _implicit_cost(self, iterations: float, jacobians: float) -> float:
        jacobian = _JACOBIAN._replace(per_unknown=_JACOBIAN.per_unknown * self._block)
        return self._of(_STATE) + iterations * self._of(_ITERATION) + jacobians * self._of(jacobian)

    def _of(self, cost: _Cost) -> float:
        return cost.per_unknown * self._unknowns + cost.overhead
