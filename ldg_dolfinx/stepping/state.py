"""The solution at one time, and all that a run carries from step to step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..discrete.scales import Scales
from ..terms.context import NO_VARIABLES, Stage, Start

SUPPLIERS = ("produced", "inflow", "regularized")
"""What changes the mass: reactions and sources, the boundary, and ε c_h."""
STATISTICS = (
    *("steps", "error_rejections", "entropy_rejections", "history_rejections", "newton_failures"),
    *("edge_steps", "newton_iterations", "linear_iterations", "jacobians", "continuations"),
    *("raised_regularizations", "flattened_steps", "entropy_rises", "linear_rescues"),
    *("explicit_steps", "explicit_evaluations"),
)


class State(NamedTuple):
    """W and U live on the owned cells; all else is reduced over the ranks.

    At t = 0, W is only a first guess. `supplied` is the mass that each of SUPPLIERS has added
    since then. The rates satisfy W · dU/dt = work + boundary_work − dissipation.

    scales: those that it was solved with.
    room: the lowest value of each complement.
    floor_mass: what u(w) holds beyond U. `mass` includes it.
    edge: the edge scheme made it, so U holds the relaxation too.
    growth: the rate at which reactions multiply a density that is still small.
    continued: so many stages in a row, up to this one, were solved by continuation.
    unsuited: s''A has been indefinite at this state or an earlier one.
    potential_energy: ∫ωρV, if V varies. Its work is part of `work`.
    variable_record: each variable's largest magnitude so far.
    variable_reach: how far densities of their sizes would have moved it in the stage.
    stage: the equation that it solves. No later step needs it, and a checkpoint does not keep it.
    unmended: that equation's solution P, if its means had to be mended. It is not kept either.
    """

    time: float
    W: np.ndarray
    U: np.ndarray
    scales: Scales
    entropy: float
    mass: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    room: np.ndarray
    supplied: np.ndarray
    diffusion: float = 0.0
    penalty: float = 0.0
    regularization: float = 0.0
    work: float = 0.0
    boundary_work: float = 0.0
    entropy_scale: float = 0.0
    floor_mass: np.ndarray | float = 0.0
    edge: bool = False
    stage: Stage | None = None
    unmended: np.ndarray | None = None
    order: int = 0
    dt: float = 0.0
    iterations: int = 0
    growth: float = 0.0
    continued: int = 0
    unsuited: bool = False
    potential_energy: float = 0.0
    variables: np.ndarray = NO_VARIABLES
    variable_record: np.ndarray = NO_VARIABLES
    variable_reach: np.ndarray = NO_VARIABLES

    @property
    def start(self) -> Start:
        return Start(self.W, self.U, solved=self.order > 0)

    @property
    def peaks(self) -> np.ndarray:
        return np.maximum(self.highest, -self.lowest)

    @property
    def dissipation(self) -> float:
        return self.diffusion + self.penalty + self.regularization


def recent_peaks(past: Sequence[State]) -> np.ndarray:
    """Of the newest state and the one before, as a signed species may pass through zero."""
    return np.maximum(past[0].peaks, past[:2][-1].peaks)


class Plan(NamedTuple):
    """The next step. `held` counts the steps since the order last changed."""

    dt: float
    order: int
    held: int = 0


class Tempo(NamedTuple):
    """What explicit steps carry from one to the next, and what decides when they are tried.

    substep: the length of the next one, or 0 if none is known.
    radius: the spectral radius, or 0. It was estimated `age` evaluations ago.
    rounds: those of the mending in a substep of the latest step, on average. Any at all are a sign
        of a front.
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
    """A step makes a new one, and changes nothing else. A checkpoint holds one.

    past: the latest accepted states, newest first.
    record: each species' largest size so far.
    charges: the same of each field's charge, as an L² norm.
    diffusion_times: each species' shortest so far.
    origin: the time of the last switch of the data, or 0.
    failure_times: those from which the latest failed solves set out.
    since_output: the steps since the last output time.
    warned: whether the steps were found too long for the data.
    hindrance: a sentence on what kept the last step from being longer.
    """

    past: tuple[State, ...]
    plan: Plan
    statistics: Mapping[str, int]
    record: np.ndarray
    charges: np.ndarray
    diffusion_times: np.ndarray
    origin: float = 0.0
    failure_times: tuple[float, ...] = ()
    since_output: int = 0
    warned: bool = False
    hindrance: str = ""
    tempo: Tempo = Tempo()

    @property
    def state(self) -> State:
        return self.past[0]
