"""Advancing the solution by one accepted step, however many attempts that takes."""

import math
from collections import Counter, deque
from dataclasses import asdict, replace

import numpy as np

from ..discrete.discretization import Discretization
from ..edge.accuracy import Norm
from ..edge.parts import Parts
from ..edge.sizes import Sizes
from ..errors import SolveError
from .control import CONTROLLERS, local_tolerance
from .newton import NotConverged
from .options import HIGHEST_ORDER, Solver, Time
from .schemes import Schemes
from .state import State
from .stepper import Stepper, Unsafe

_MOST_FAILURES = 10
_EVENTS = (
    "error_rejections",
    "entropy_rejections",
    "history_rejections",
    "newton_failures",
    "edge_steps",
)


class Integrator:
    """`past` holds the latest accepted states, newest first. A failed attempt never touches it."""

    def __init__(
        self, discretization: Discretization, sizes: Sizes, time: Time, solver: Solver
    ) -> None:
        self.time, self.sizes, self._species = time, sizes, discretization.physics.model.species
        tolerance = solver.tolerance
        if time.control == "error":
            tolerance = min(tolerance, max(0.03 * local_tolerance(time), 1e-13))
        parts, volumes = Parts(discretization.physics.entropy), discretization.volumes
        self.schemes = Schemes(
            discretization,
            parts,
            sizes,
            solver,
            tolerance,
            fixed_steps=time.control in ("fixed", "growth"),
        )
        self._stepper = Stepper(discretization, parts, sizes, self.schemes, tolerance)
        self._norm = Norm(discretization.basis, volumes, sizes, self.schemes.unresolved)
        self._controller = CONTROLLERS[str(time.control)](time, self._norm)

        self._diffusion_times = sizes.nominal.diffusion_times
        self.end = time.end or 1e14 * self._diffusion_times.max()
        self.plan = self._controller.first_plan(min(self.end, self._diffusion_times.min()))
        self._failure_times: deque[float] = deque(maxlen=40)
        start = self._stepper.diagnostics.initial_state(
            *(discretization.initial, volumes, sizes.nominal.inner_state),
            smooth=not sizes.extent.touches_edge,
        )
        self.past = [replace(start, edge=self.schemes.regime.wants_edge(start, 0.0))]
        self.events = Counter(dict.fromkeys(("steps", *_EVENTS), 0))

    @property
    def state(self) -> State:
        return self.past[0]

    @property
    def statistics(self) -> dict[str, int]:
        now = Counter(asdict(self.schemes.counts))
        return {key: self.events[key] + now[key] for key in (*self.events, *now)}

    def advance(self, stop: float) -> None:
        """Take one step that ends at `stop` at the latest."""
        self._diffusion_times = np.minimum(self._diffusion_times, self.sizes.scales.diffusion_times)
        scale = min(stop, self._diffusion_times.min())  # not the end, on which nothing may depend
        if not self.state.order:
            self.plan = self._controller.first_plan(scale)
        counts, plan = self.schemes.counts, replace(self.plan)
        iterations, failures = counts.newton_iterations, 0
        trouble = "the error estimate stayed above the tolerance"
        past = self.past
        self._norm.start(self.state, scale)
        while True:
            plan.dt = min(plan.dt, self.time.max_step or math.inf)
            time = self._next_time(stop, plan.dt)
            if failures > _MOST_FAILURES or plan.dt < 1e-13 * time or self._crawls():
                raise SolveError(self._explain(f"{trouble}, down to steps of {plan.dt:.1e}"))
            try:
                new = self._stepper.step(past, time, plan.order)
                if self._controller.review(plan, new, self._comparison(past, time)):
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
                cuts = 1 if self.state.order or self.time.step else failures
                plan.dt = (time - self.state.time) * self._controller.shrink**cuts
                plan.order, plan.held = max(plan.order - 1, 1), 0
        new = replace(new, iterations=counts.newton_iterations - iterations)
        self.past, self.plan = [new, *past[:HIGHEST_ORDER]], plan
        self.events.update(steps=1, edge_steps=int(new.edge))
        self.sizes.record = np.maximum(self.sizes.record, new.peaks)

    def is_steady(self) -> bool:
        """Whether the last step's rate, kept up for the problem's time scale, changes nothing."""
        if self.time.steady is None or len(self.past) < 2:
            return False
        new, old = self.past[:2]
        horizon = self._diffusion_times.max() * (1e3 if self.time.control == "steady" else 1)
        horizon = min(self.end, max(new.time, horizon))
        return bool(self._norm.of_change(new.U - old.U, new) * horizon / new.dt <= self.time.steady)

    def _crawls(self) -> bool:
        """Whether Newton's method has failed many times while the time hardly advanced."""
        times = self._failure_times
        return len(times) == times.maxlen and times[-1] == self.state.time < 1.01 * times[0]

    def _next_time(self, stop: float, dt: float) -> float:
        """Split the way to `stop` evenly, which avoids a sliver of a step at its end."""
        remaining = stop - self.state.time
        count = math.ceil(remaining / dt * (1 - 1e-9))
        if count <= 1:
            return stop
        evenly = self.time.control == "fixed" or (count <= 4 and self.time.control == "error")
        return float(self.state.time + (remaining / count if evenly else dt))

    def _comparison(self, past: list[State], time: float) -> list[State]:
        """The states from which the error of a step to `time` is estimated."""
        if self.time.control == "error" and len(past) == 1:
            return [self._stepper.step(past, time / 2, 1), *past]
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
        return (
            f"{message} Check that no reaction, source or boundary flux drives a density out of "
            "its bounds or is undefined, and that the model passes check_model. Else try a finer "
            "mesh."
        )
