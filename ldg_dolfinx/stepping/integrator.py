"""Advancing the solution by one accepted step, however many attempts that takes."""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from ..data.signals import Kind
from ..data.timeline import Timeline
from ..discrete.discretization import Discretization
from ..edge.accuracy import Norm
from ..edge.constants import NEGLIGIBLE
from ..edge.parts import Parts
from ..edge.sizes import Sizes
from ..errors import SolveError
from .control import CONTROLLERS, tolerances
from .doses import Doses
from .landing import Landing, Target
from .newton import NotConverged
from .options import HIGHEST_ORDER, Solver, Time
from .schemes import Schemes
from .state import State
from .stepper import AfterStage, Stepper, Unsafe

_MOST_FAILURES = 10
_WORTH_A_JACOBIAN = 4
"""Steps. A Jacobian seldom serves for more."""
_RECENT = 10
"""For so many steps, a switch or a failure is taken to be why they are short."""
_EVENTS = (
    "error_rejections",
    "entropy_rejections",
    "history_rejections",
    "newton_failures",
    "edge_steps",
)


class Integrator:
    """`past` holds the latest accepted states, newest first. A failed attempt never touches it.

    origin: the time of the last switch of the data, or 0.
    driven: whether the data vary smoothly in time.
    diffusion_times: the shortest so far, by species.
    hindrance: a sentence on what kept the last step from being longer.
    """

    def __init__(
        self, discretization: Discretization, sizes: Sizes, time: Time, solver: Solver
    ) -> None:
        self.time, self.sizes, self._species = time, sizes, discretization.physics.model.species
        tolerance = tolerances(time, solver)
        parts, volumes = Parts(discretization.physics.entropy), discretization.volumes
        self.schemes = Schemes(
            discretization,
            parts,
            sizes,
            solver,
            tolerance,
            fixed_steps=time.control in ("fixed", "growth"),
        )
        self._stepper = Stepper(discretization, parts, sizes, self.schemes)
        self._norm = Norm(
            discretization.basis,
            volumes,
            sizes,
            self.schemes.distances,
            self.schemes.depletion,
            discretization.physics.fields.charges,
        )

        self.diffusion_times = sizes.nominal.diffusion_times
        self.end = time.end or 1e14 * self.diffusion_times.max()
        data = discretization.inventory.lasting
        self._timeline = Timeline(data, discretization.basis, self.end, bounded=bool(time.end))
        self._controller = CONTROLLERS[str(time.control)](time, self._norm, Doses(self._timeline))
        self._landing = Landing(self._timeline, str(time.control))
        self.origin, self.hindrance, self._since_stop = 0.0, "", 0
        self.driven = self._timeline.has(Kind.LEVEL)
        self.plan = self._controller.first_plan(min(self.end, self.diffusion_times.min()))
        self._failure_times: deque[float] = deque(maxlen=40)
        start = self._stepper.diagnostics.initial_state(
            *(discretization.initial, volumes, sizes.nominal.inner_state),
            smooth=not sizes.extent.touches_edge,
        )
        self._fields, self._flows = discretization.physics.fields, discretization.physics.velocities
        if self._fields:
            start = self._stepper.with_fields(start)
        self.past = [replace(start, edge=self.schemes.regime.wants_edge(start, 0.0))]
        self.events = Counter(dict.fromkeys(("steps", *_EVENTS), 0))

    @property
    def state(self) -> State:
        return self.past[0]

    @property
    def statistics(self) -> dict[str, int]:
        now = Counter(asdict(self.schemes.counts))
        return {key: self.events[key] + now[key] for key in (*self.events, *now)}

    @property
    def horizon(self) -> float:
        """The time up to which the run must be expected to go on."""
        if self.time.steady is None:
            return self.end
        return min(self.end, self.state.time + max(self.state.time, self.diffusion_times.max()))

    def differentiate(self, start: Callable[[State], State], after_stage: AfterStage) -> None:
        """Let these add their `changes` to the first state, and to that of each stage."""
        self.past, self._stepper.after_stage = [start(self.state)], after_stage

    def advance(self, stop: float) -> None:
        """Take one step that ends at `stop` at the latest."""
        now, past, plan = self.state.time, self.past, replace(self.plan)
        if self._timeline.is_at(Kind.SWITCH, now):  # no formula may reach back across it
            self.origin, past, plan = now, past[:1], self._controller.restarted(plan)
        self.diffusion_times = np.minimum(self.diffusion_times, self.sizes.scales.diffusion_times)
        # Not the end, on which nothing may depend.
        scale = min(stop - self.origin, self.diffusion_times.min())
        if not self.state.order:
            plan = self._controller.first_plan(scale)
        counts = self.schemes.counts
        iterations, failures = counts.newton_iterations, 0
        trouble = "the error estimate stayed above the tolerance"
        while True:
            plan.dt = min(plan.dt, self.time.max_step or math.inf)
            target = self._landing(now, plan.dt, stop)
            if failures > _MOST_FAILURES or plan.dt < 1e-13 * target.time or self._crawls():
                raise SolveError(self._explain(f"{trouble}, down to steps of {plan.dt:.1e}"))
            # Long steps before a corner would pass for evidence that a short one is smooth.
            brief = len(past) > 1 and target.time - now < past[0].dt / 2
            if brief and self._timeline.is_at(Kind.CORNER, now):
                past, plan = past[:1], self._controller.restarted(plan)
            scale = min(scale, target.time - self.origin) if target.datum else scale
            self._norm.start(self.state, max(now - self.origin, scale))
            try:
                new = self._stepper.step(past, target.seen, plan.order)
                if self._controller.review(plan, new, self._comparison(past, target.seen)):
                    break
                self.events["error_rejections"] += 1
            except Unsafe as unsafe:
                self.events[str(unsafe)] += 1
                plan.order, plan.held = plan.order - 1, 0
            except NotConverged as failure:
                self.events["newton_failures"] += 1
                self._failure_times.append(self.state.time)
                failures, trouble = failures + 1, str(failure)
                # A first step that the run guessed can be too long by any number of orders.
                cuts = 1 if len(past) > 1 or self.time.step else failures
                plan.dt = (target.time - now) * self._controller.shrink**cuts
                plan.order, plan.held = max(plan.order - 1, 1), 0
        iterations = counts.newton_iterations - iterations
        new = replace(new, time=target.time, dt=target.time - now, iterations=iterations)
        self.hindrance = self._hindrance(target, new)
        self.past, self.plan = [new, *past[:HIGHEST_ORDER]], plan
        self._since_stop += 1
        if new.time == stop:
            # So a run that is resumed from here takes the same steps.
            if self._since_stop >= _WORTH_A_JACOBIAN:
                self.schemes.forget()
            self._since_stop = 0
        self.events.update(steps=1, edge_steps=int(new.edge))
        self.sizes.record = np.maximum(self.sizes.record, new.peaks)

    def is_steady(self) -> bool:
        """Whether the last step's rate, kept up for the problem's time scale, changes nothing."""
        if self.time.steady is None or len(self.past) < 2:
            return False
        new, old = self.past[:2]
        horizon = self.diffusion_times.max() * (1e3 if self.time.control == "steady" else 1)
        horizon = min(self.end, max(new.time, horizon))
        change = self._norm.of_change(new.U - old.U, new, minority=True) * horizon / new.dt
        return bool(change <= self.time.steady) and self._timeline.settled(
            old.time, self.time.steady
        )

    def _crawls(self) -> bool:
        """Whether Newton's method has failed many times while the time hardly advanced."""
        times = self._failure_times
        if len(times) != times.maxlen or times[-1] != self.state.time:
            return False
        # Steps towards a steady state should grow, but a front may hold them back for long.
        stuck = self.time.control == "steady" and self.schemes.regime.objection(self.state)
        return times[-1] < (4 if stuck else 1.01) * times[0]

    def _hindrance(self, target: Target, new: State) -> str:
        failures, recent = self._failure_times, new.time - _RECENT * new.dt
        if target.datum or self.origin > max(recent, 0):
            return f"The {target.datum or 'input'} keeps changing that fast: check its time scale."
        if failures and failures[-1] > recent:
            return (
                "Newton's method fails in longer steps: run check, and look for a jump of A or f "
                "in the densities."
            )
        if new.dt > 0.5 * (self.time.max_step or math.inf) or self.time.control == "fixed":
            return "The given step or max_step is that short."
        return (
            "The solution changes that fast: look for a quick oscillation of the data or the "
            "reactions, a jump of f in the densities, or a tolerance that is too tight."
        )

    def _comparison(self, past: list[State], time: float) -> list[State]:
        """The states from which the error of a step to `time` is estimated."""
        if self.time.control == "error" and len(past) == 1:
            return [self._stepper.step(past, (past[0].time + time) / 2, 1), *past]
        return past

    def _explain(self, trouble: str) -> str:
        state, names, peaks = self.state, self._species, self.state.peaks
        sizes = self.sizes.extent.density
        message = f"The solve failed at t = {state.time:.9g}: {trouble}."
        if (peaks / sizes).max() > 1e3 and "bounds" not in trouble:
            i = (peaks / sizes).argmax()
            return (
                f"{message} The solution appears to blow up at this time: '{names[i]}' has grown "
                f"to {peaks[i]:.2e}. Choose an earlier end, or check the reactions and sources."
            )
        if "bounds" not in trouble and (objection := self.schemes.regime.objection(state)):
            return message + objection
        if (
            self._flows
            and ("bounds" in trouble or state.room.min(initial=1) < NEGLIGIBLE)
            and len(state.room)
        ):
            return (
                f"{message} The flow appears to compress the mixture beyond its bound: it "
                "converges, or runs into a wall that has no outflow. Else check the sources."
            )
        return (
            f"{message} Check that no reaction, source or boundary flux drives a density out of "
            "its bounds or is undefined, and that the model passes check_model. Else try a finer "
            "mesh."
        )
