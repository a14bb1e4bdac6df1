"""The solution at one time, and all that a run carries from step to step."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ...formulas.instant import Instant
from ..scales.scales import Scales
from .context import Stage, Start, TrustedRanges
from .term import Evaluation

PAPER, EDGE = "paper", "edge"
"""The names of the two schemes."""
ENERGY = "energy"
"""The name of ∫(e + ½∇ρ·κ∇ρ) among the extras of a gradient flow's state."""
SUPPLIERS = ("produced", "inflow", "regularized")
"""What changes the mass: reactions and sources, the boundary, and ε c_h."""
STATISTICS = (
    "steps",
    "error_rejections",
    "entropy_rejections",
    "history_rejections",
    "newton_failures",
    "edge_steps",
    "newton_iterations",
    "linear_iterations",
    "jacobians",
    "continuations",
    "raised_regularizations",
    "flattened_steps",
    "entropy_rises",
    "linear_rescues",
    "explicit_steps",
    "explicit_evaluations",
)
"""The counts that a history keeps, under the names that the results give them."""


class EntropyRates(NamedTuple):
    """What changes the entropy, per time: W · dU/dt = work + boundary_work − dissipation.

    diffusion, penalty, regularization: the three parts of the dissipation.
    work: that of reactions, sources, flows and a potential that moves. In a gradient flow, the
        last is not counted.
    boundary_work: that of walls and membranes.
    """

    diffusion: float = 0.0
    penalty: float = 0.0
    regularization: float = 0.0
    work: float = 0.0
    boundary_work: float = 0.0

    @property
    def dissipation(self) -> float:
        return self.diffusion + self.penalty + self.regularization


class State(NamedTuple):
    """The solution at one instant. Arrays by cell are this rank's, and all else is of all ranks.

    W, U: the coefficients of w and the moments, as (owned cell, species, basis function). At t = 0,
        W is only a first guess. In the edge scheme, U has the moments of the stored density P,
        which may differ from those of u(w) in an unresolved cell.
    scales: those that it was solved with.
    entropy: the integral over the domain, with any energy that the terms add.
    mass, lowest, highest: by species, ∫ωu(w) for the medium's weight ω, and the extremes of u(w).
    room: the lowest value of each complement.
    supplied: as (supplier, species), the mass that each of SUPPLIERS has added since t = 0.
    rates: those at which the entropy changes.
    entropy_scale: the magnitude of the entropy's terms, which its errors are relative to.
    floor_mass: by species, the mass that u(w) has beyond that of U, since it cannot be zero in an
        empty cell. `mass` includes it.
    scheme: the name of the scheme that has made it.
    order, dt, iterations: those of the step that has led to it. The order is 0 at t = 0.
    growth: the rate at which reactions multiply a density that is still small.
    continued: the number of stages in a row, up to this one, that were solved by continuation,
        which is by way of easier stages.
    unsuited: whether s''A has been indefinite at this state or an earlier one, so that the entropy
        s need not decay.
    extras: by name, the numbers and the small arrays that effects keep with it.
    surface: the state of the problem's surfaces, if it has any. Each rank has all of it.

    A checkpoint does not keep the following.

    stage: the equation that it solves.
    unmended: the coefficients of that equation's solution P, if mass had to be moved between cells
        to make its means admissible (`Operator.mended`).
    ranges: the values that P may take without a false peak, if those have been found.
    front_distances: by cell and species, the number of faces up to an unresolved cell. Only the
        edge scheme finds them.
    """

    instant: Instant
    W: np.ndarray
    U: np.ndarray
    scales: Scales
    entropy: float
    mass: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    room: np.ndarray
    supplied: np.ndarray
    rates: EntropyRates = EntropyRates()
    entropy_scale: float = 0.0
    floor_mass: np.ndarray | float = 0.0
    scheme: str = PAPER
    order: int = 0
    dt: float = 0.0
    iterations: int = 0
    growth: float = 0.0
    continued: int = 0
    unsuited: bool = False
    extras: Mapping[str, Any] = MappingProxyType({})
    surface: "State | None" = None
    stage: Stage | None = None
    unmended: np.ndarray | None = None
    ranges: TrustedRanges | None = None
    front_distances: np.ndarray | None = None

    @property
    def time(self) -> float:
        return self.instant.time

    @property
    def start(self) -> Start:
        """The part of the state that a stage needs, to set out from it."""
        return Start(self.W, self.U, self.order > 0, self.ranges, self.front_distances)

    @property
    def surface_W(self) -> np.ndarray | None:
        return self.surface.W if self.surface else None

    @property
    def peaks(self) -> np.ndarray:
        """The largest magnitude of each species."""
        return np.maximum(self.highest, -self.lowest)

    def with_time(self, time: float) -> "State":
        return self._replace(instant=self.instant.with_time(time))

    def with_extras(self, extras: Mapping[str, Any]) -> "State":
        return self._replace(extras={**self.extras, **extras})


class Solved(NamedTuple):
    """A stage's state, and the evaluation that it was made of."""

    state: State
    evaluation: Evaluation


def recent_peaks(past: Sequence[State]) -> np.ndarray:
    """Return each species' largest magnitude in the newest state and in the one before, if any.

    One state would not do, since a signed species may pass through zero.
    """
    previous = past[1] if len(past) > 1 else past[0]
    return np.maximum(past[0].peaks, previous.peaks)


class Plan(NamedTuple):
    """The length and the order of the next step. `held` counts steps since the order changed."""

    dt: float
    order: int
    held: int = 0


class ExplicitPlan(NamedTuple):
    """What explicit steps carry from one to the next, and what decides when they are tried.

    substep: the length of the next substep, or 0 if none is known.
    radius: the spectral radius of the rate's Jacobian, or 0. It was estimated `age` evaluations
        ago.
    rounds: the mean number of rounds that mending the means took in the latest step's substeps.
        Any at all are a sign of a front.
    implicit_cost: the work of one of the latest steps, if those were implicit. Else 0.
    implicit_step: how long such a step would be, as far as that is known.
    pause: the implicit steps that followed the last try at an explicit one.
    waiting: how many of those are still to come.
    travel: the sum of the relative changes of the densities in all explicit steps so far.
    """

    substep: float = 0.0
    radius: float = 0.0
    age: int = 0
    rounds: float = 0.0
    implicit_cost: float = 0.0
    implicit_step: float = 0.0
    pause: int = 0
    waiting: int = 0
    travel: float = 0.0


class History(NamedTuple):
    """All that a run carries from one step to the next.

    A step makes a new history, and changes nothing else. A checkpoint holds one.

    past: the latest accepted states, newest first.
    plan, explicit_plan: how the next step is to be taken, if it is implicit and if it is explicit.
    statistics: the counts that STATISTICS names.
    record: each species' largest size so far.
    norm_record: the same of what else the norm of the errors measures, such as a charge.
    diffusion_times: each species' shortest diffusion time so far.
    origin: the time of the last switch of the data, or 0.
    failure_times: the times from which the latest failed solves set out.
    since_output: the number of steps since the last output time.
    warned: whether the user has been told that the steps are too long for the data.
    hindrance: a sentence on what kept the last step from being longer.
    """

    past: tuple[State, ...]
    plan: Plan
    statistics: Mapping[str, int]
    record: np.ndarray
    norm_record: np.ndarray
    diffusion_times: np.ndarray
    origin: float = 0.0
    failure_times: tuple[float, ...] = ()
    since_output: int = 0
    warned: bool = False
    hindrance: str = ""
    explicit_plan: ExplicitPlan = ExplicitPlan()

    @property
    def state(self) -> State:
        """The newest state."""
        return self.past[0]
