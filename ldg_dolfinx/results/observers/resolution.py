"""Estimating the error in space, and warning where the mesh is too coarse."""

import numpy as np

from ...base import notices
from ...base.parallel import any_rank, total
from ...base.thresholds import ABSENT, FED, NEGLIGIBLE
from ...physics.data.timeline import just_before
from ...physics.equations.structure import cross_diffusing
from ...physics.interfaces.state import History, State
from ...physics.measuring.estimate import Estimator
from ...stepping.explicit.choice import IMPLICIT_STEPS
from .observer import ObservedRun, Observer

LEVEL = 0.008
"""The estimate above which a run warns: low enough for all errors of 5 % in the sweep."""
_LAG_LEVEL = 0.005
"""The same for an error from a lag, which shifts the masses too. Local errors average out."""
COARSE = "The mesh is too coarse for '"
"""How its warning starts."""
LEFT_OUT = (
    "This estimate leaves out the error of the time steps, and errors that the model amplifies, as "
    "one that forms a pattern can by a factor of 100. To check, run again with `accuracy = 1e-3` "
    "in [space], which compares the answers on finer meshes."
)
"""What a user must know beside the figures."""
_AGAIN = 5.0
"""It warns again if the estimate grows by this factor."""
_FELT = 1e-3
"""Errors in a field below this share of its size count as absolute ones."""
_GROWING, _DECAYING = 1.0, 0.05
"""What is resolved to a share η runs at a pace that is off by this times η. Diffusion gets its
rates of decay far more accurately than its profiles; a front or a growth does not."""
_SMOOTH = 0.3
"""The pace is off by so much less if no density ends in a sharp front."""


class Resolution(Observer):
    """The present error, or what earlier ones have led to: the lag in time, times the rate.

    `memory` has the largest `errors`, the `lag` up to `time`, and the estimate last `warned` of.
    """

    name, stride = "resolution", 8
    """Steps between estimates, apart from the outputs."""

    def __init__(self, scene: ObservedRun) -> None:
        self._discretization, self._integrator = scene.discretization, scene.method.integrator
        self._species = scene.discretization.equations.names
        self._estimator = Estimator(scene.discretization)
        equations = scene.discretization.equations
        # Species that only diffuse, each by itself, are kept in pace by their balances of mass.
        crossed = equations.fields or cross_diffusing(equations.A.expression).any()
        only_diffuses = not (crossed or equations.structure.reacts or equations.drifts)
        self._growing = _DECAYING if only_diffuses else _GROWING
        self.memory = {"errors": [0.0] * len(self._species), "lag": 0.0, "time": 0.0, "warned": 0.0}

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self._species, self.memory["errors"], strict=True))

    def step(self, history: History) -> None:
        state = history.state
        counts = history.statistics
        steps = counts["steps"] + (IMPLICIT_STEPS - 1) * counts["explicit_steps"]
        last = 1 if state.iterations else IMPLICIT_STEPS  # an explicit step has no iterations
        if state.time and steps % self.stride < last:
            self._estimate(history)

    def output(self, history: History) -> None:
        state = history.state
        if not state.time:
            return
        if self.memory["time"] != state.time:
            self._estimate(history)
        drift = self.memory["lag"] * self._rates(history)
        errors = np.maximum(self._present, drift).clip(max=1)
        self.memory["errors"] = np.maximum(self.memory["errors"], errors).tolist()
        notable = errors.max() > LEVEL or drift.max() > _LAG_LEVEL
        if notable and errors.max() > _AGAIN * self.memory["warned"]:
            self.memory["warned"], i = float(errors.max()), int(errors.argmax())
            self._warn(state.time, i, errors[i], earlier=drift[i] > self._present[i])

    def _estimate(self, history: History) -> None:
        integrator, memory, volumes = self._integrator, self.memory, self._discretization.volumes
        state, scales, comm = history.state, history.state.scales, self._discretization.basis.comm
        squares, self._by_cell = self._estimator.squares(
            state.instant.with_time(just_before(state.time)),
            state.W,
            state.U,
            scales.conductivity > 0,
        )
        self._squares = squares
        self._by_cell /= integrator.norm.levels(state.U, scales) ** 2
        # A field matters only as far as the species feel it
        floors = (
            volumes.sum()
            * (FED * scales.fed(state.time) + _FELT * scales.density * ~scales.stored) ** 2
        )
        norms, errors = np.sqrt(
            total(comm, [squares.sum(axis=0) + floors, self._by_cell.sum(axis=0)])
        )
        self._norms = np.where((norms > 0) & (state.peaks > ABSENT), norms, np.inf)
        self._present = errors / self._norms
        # Data that drive the solution keep it in time.
        since = max(memory["time"], history.origin)
        lag = memory["lag"] if since == memory["time"] else 0.0
        error = self._error_where_changing(history, floors / volumes.sum())
        lag += (state.time - since) * error * (1 if self._has_front(state) else _SMOOTH)
        memory.update(lag=0.0 if integrator.driven else float(lag), time=state.time)

    def _has_front(self, state: State) -> bool:
        """Whether the polynomials pass a bound, as they do beside a kink."""
        own, parts = self._discretization, self._discretization.equations.parts
        values = parts.of(own.basis.at_points(own.stored(state.U)).mT)
        lowest = values.min(axis=(0, 1), initial=0)
        below = parts.bounded & (lowest < -NEGLIGIBLE * parts.sizes(state.peaks))
        return any_rank(own.basis.comm, below.any())

    def _error_where_changing(self, history: History, floors: np.ndarray) -> float:
        """The largest relative one, with each cell weighted by the square of its last change.

        A front's pace depends on the front alone, however large the bulk behind it has become.
        """
        if len(history.past) < 2:  # a pass may be cut short before its first step
            return 0.0
        volumes = self._discretization.volumes[:, None]
        changes = ((history.state.U - history.past[1].U) ** 2).sum(axis=2) / volumes**2
        squares = np.array([self._by_cell, self._squares + floors * volumes])
        errors, sizes = total(self._discretization.basis.comm, (changes * squares).sum(axis=1))
        counted = np.isfinite(self._norms) & (sizes > 0)
        return float(np.sqrt(errors[counted] / sizes[counted]).max(initial=0).clip(max=1))

    def _rates(self, history: History) -> np.ndarray:
        """Of the relative change, times the factor for its direction."""
        basis, state = self._discretization.basis, history.state
        change = state.U - history.past[1].U
        sums = np.einsum(
            "cia,kcia,c->ki", change, [change, state.U], 1 / self._discretization.volumes
        )
        squares, growth = total(basis.comm, sums)
        rates = np.sqrt(squares) / (basis.constant * state.dt * self._norms)
        return rates * np.where(growth > 0, self._growing, _DECAYING)

    def _warn(self, time: float, species: int, error: float, *, earlier: bool) -> None:
        basis = self._discretization.basis
        worst = self._by_cell[:, species].argsort()[-1:]
        centres = basis.centres(worst).x[..., 0].tolist()
        _, centre = max(
            basis.comm.allreduce(list(zip(self._by_cell[worst, species], centres, strict=True)))
        )
        cause = (
            "It has built up over time, and the mesh is now worst" if earlier else "It is largest"
        )
        notices.warn(
            f"{COARSE}{self._species[species]}': at t = {time:.6g} its error "
            f"is estimated at {error:.1%}. {cause} near {notices.place(centre)}. Halve the cells "
            "there (`finest` grades a box), and compare; or ask for an `accuracy`."
        )
