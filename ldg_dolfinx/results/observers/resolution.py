"""Estimating the error in space, and warning where the mesh is too coarse.

The estimate is the larger of two errors. One is the present error, which the `Estimator` finds from
a single state. The other has built up over time: on a coarse mesh the solution changes at a wrong
pace, which sums to a *lag* in time, and the lag times the rate of change is an error.
docs/inside/studies.md has the formulas.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...base import notices
from ...base.parallel import any_rank, total
from ...base.thresholds import ABSENT, FED
from ...physics.data.timeline import just_before
from ...physics.equations.structure import cross_diffusing
from ...physics.interfaces.state import History, State
from ...physics.measuring.estimate import Estimator
from ...stepping.explicit.choice import BDF_STEPS_PER_EXPLICIT_STEP
from ...stepping.surface import history_of_surface
from .observer import ObservedRun, Observer

LEVEL = 0.008
"""The estimate above which a run warns. It is low enough to catch all errors above 5 % among the
problems of benchmarks/resolution.py."""
_LAG_LEVEL = 0.005
"""The same for an error from a lag, which shifts the masses too. Local errors average out."""
COARSE_MESH_OPENING = "The mesh is too coarse for '"
"""How the warning starts."""
ESTIMATE_CAVEAT = (
    "This estimate leaves out the error of the time steps, and errors that the model amplifies, as "
    "one that forms a pattern can by a factor of 100. To check, compare with a finer mesh or a "
    "higher degree. In a line, a plane or a solid, `accuracy = 1e-3` in [space] does that for you."
)
"""What a user must know beside the figures."""
_WARN_AGAIN = 5.0
"""The run warns again if the estimate grows by this factor."""
_FIELD_FLOOR = 1e-3
"""Errors in a field below this share of its size count as absolute ones.

A field matters only as far as the species feel it.
"""
_PACE_OF_GROWTH = 1.0
"""A front or a growth with the relative error η runs at a pace that is off by this times η."""
_PACE_OF_DECAY = 0.05
"""The same for a decay. Diffusion gets its rates of decay far more accurately than its profiles."""
_PACE_WITHOUT_FRONT = 0.3
"""The error of the pace is multiplied by this while no density ends in a sharp front."""
_UNDERSHOOT_AT_FRONT = 1e-3
"""A polynomial that passes a bound by this share of the size is taken as the sign of a front."""


class Resolution(Observer):
    """It estimates the relative L² error in space of each species and field, and warns of it.

    A *component* is a species or a field, and ω is the medium's weight, such as a porosity.

    stride: the steps between estimates, apart from those at the output times.
    discretization, integrator: those of the observed run.
    component_names: the names of the species, followed by those of the fields.
    surface: the same observer for the species of the problem's surfaces, if it has any.

    The keys of `memory` are:

    errors: by component, the largest estimate at an output time.
    time: that of the last estimate.
    lag: the lag up to that time.
    warned: the estimate of which it has warned last.
    surface: the memory of that observer.

    `update_estimate` sets these arrays, which do not exist before its first call:

    squared_densities: ∫ωρ², as (owned cell, component).
    squared_errors: the same of ρ's error. It is magnified where a field has depleted a species, so
        that it counts against that low density and not against the peak.
    present_errors: by component, the present relative error in L².
    _norms: by component, the L² norm with a floor. It is infinite for one that is absent, and for
        a chemical potential, which is no result.
    """

    name = "resolution"
    stride = 8

    def __init__(self, run: ObservedRun) -> None:
        equations = run.discretization.equations
        self.surface = self.of_surface(run) if run.discretization.surface else None
        self.discretization = run.discretization
        self.integrator = run.method.integrator
        self.component_names = equations.names
        self.is_reported = np.isin(equations.names, run.discretization.problem.names)
        self._estimator = Estimator(run.discretization)
        # Species that only diffuse, each by itself, are kept in pace by their balances of mass.
        are_coupled = equations.fields or cross_diffusing(equations.A.expression).any()
        only_diffuse = not (are_coupled or equations.structure.reacts or equations.drifts)
        self._pace_of_growth = _PACE_OF_DECAY if only_diffuse else _PACE_OF_GROWTH
        self._memory: dict[str, Any] = {
            "errors": [0.0] * len(self.component_names),
            "lag": 0.0,
            "time": 0.0,
            "warned": 0.0,
        }

    @property
    def memory(self) -> dict[str, Any]:
        if self.surface:
            self._memory["surface"] = self.surface.memory
        return self._memory

    @memory.setter
    def memory(self, stored: dict[str, Any]) -> None:
        self._memory = stored
        if self.surface:
            self.surface.memory = stored["surface"]

    def of_surface(self, run: ObservedRun) -> "SurfaceResolution":
        """Make the observer of the run's surface."""
        return SurfaceResolution(run)

    @property
    def errors(self) -> dict[str, float]:
        """By name, the largest estimate at an output time."""
        count = self.is_reported.sum()
        errors = dict(zip(self.component_names[:count], self.memory["errors"][:count], strict=True))
        return errors | (self.surface.errors if self.surface else {})

    def step(self, history: History) -> None:
        state = history.state
        if self.surface:
            self.surface.step(history_of_surface(history))
        # An explicit step, which has no iterations, counts as several implicit ones.
        counts = history.statistics
        steps = counts["steps"] + (BDF_STEPS_PER_EXPLICIT_STEP - 1) * counts["explicit_steps"]
        last_step_counts = 1 if state.iterations else BDF_STEPS_PER_EXPLICIT_STEP
        has_passed_stride = steps % self.stride < last_step_counts
        if state.time > 0 and has_passed_stride:
            self.update_estimate(history)

    def output(self, history: History) -> None:
        state = history.state
        if self.surface:
            self.surface.output(history_of_surface(history))
        if state.time == 0:
            return
        if self.memory["time"] != state.time:
            self.update_estimate(history)
        built_up = self.memory["lag"] * self._errors_per_lag(history)
        errors = np.maximum(self.present_errors, built_up).clip(max=1)
        self.memory["errors"] = np.maximum(self.memory["errors"], errors).tolist()
        is_notable = errors.max() > LEVEL or built_up.max() > _LAG_LEVEL
        if is_notable and errors.max() > _WARN_AGAIN * self.memory["warned"]:
            self.memory["warned"] = float(errors.max())
            worst = int(errors.argmax())
            has_built_up = built_up[worst] > self.present_errors[worst]
            self.warn_of_coarse_mesh(state.time, worst, errors[worst], earlier=has_built_up)

    def update_estimate(self, history: History) -> None:
        """Estimate the present error, and bring the lag up to the present time.

        All ranks must call it together.
        """
        state = history.state
        scales = state.scales
        # If the data switch at this time, the state belongs to their values before the switch.
        self.squared_densities, self.squared_errors = self._estimator.squares(
            state.instant.with_time(just_before(state.time)),
            state.W,
            state.U,
            scales.conductivity > 0,
        )
        self.squared_errors /= self.integrator.norm.levels(state.U, scales) ** 2

        # The floors keep a component that is next to nothing from having a large relative error.
        volume = self.discretization.volumes.sum()  # of this rank's cells
        field_floors = np.where(scales.stored, 0.0, _FIELD_FLOOR * scales.density)
        field_floors = np.where(scales.derived, scales.density, field_floors)
        floor_integrals = volume * (FED * scales.fed(state.time) + field_floors) ** 2
        on_this_rank = [
            self.squared_densities.sum(axis=0) + floor_integrals,
            self.squared_errors.sum(axis=0),
        ]
        norms, errors = np.sqrt(total(self.discretization.basis.comm, on_this_rank))
        is_measured = (norms > 0) & (state.peaks > ABSENT) & self.is_reported
        self._norms = np.where(is_measured, norms, np.inf)
        self.present_errors = errors / self._norms
        self._advance_lag(history, squared_floors=floor_integrals / volume)

    def _advance_lag(self, history: History, squared_floors: np.ndarray) -> None:
        """Add the time since the last estimate, times the relative error, to the lag.

        The factor for a growth or a decay is left to `_errors_per_lag`.
        """
        state = history.state
        since = self.memory["time"]
        lag = self.memory["lag"]
        if history.origin > since:  # A switch of the data sets the solution's clock anew.
            since = history.origin
            lag = 0.0
        error = self._error_where_changing(history, squared_floors)
        factor = 1 if self.has_front(state) else _PACE_WITHOUT_FRONT
        lag += (state.time - since) * error * factor
        if self.integrator.driven:  # Data that drive the solution keep it in time.
            lag = 0.0
        self.memory.update(lag=float(lag), time=state.time)

    def has_front(self, state: State) -> bool:
        """Whether a density seems to end in a sharp front. All ranks must ask together.

        The sign of one is that a stored polynomial passes a bound, as it does beside a kink.
        """
        basis = self.discretization.basis
        parts = self.discretization.equations.parts
        values = parts.of(basis.at_points(self.discretization.stored(state.U)).mT)
        # A part is a bounded density or a complement. The values are as (cell, point, part).
        lowest = values.min(axis=(0, 1), initial=0)
        below = parts.bounded & (lowest < -_UNDERSHOOT_AT_FRONT * parts.sizes(state.peaks))
        return any_rank(basis.comm, below.any())

    def _error_where_changing(self, history: History, squared_floors: np.ndarray) -> float:
        """The largest relative error of a species, with cells weighted by their squared change.

        A front's pace depends on the front alone, however large the bulk behind it has become.
        `squared_floors` are added to ρ², by species.
        """
        if len(history.past) < 2:  # A pass may be cut short before its first step.
            return 0.0
        volumes = self.discretization.volumes[:, None]
        changes = ((history.state.U - history.past[1].U) ** 2).sum(axis=2) / volumes**2
        squares = np.array([self.squared_errors, self.squared_densities + squared_floors * volumes])
        errors, sizes = total(self.discretization.basis.comm, (changes * squares).sum(axis=1))
        counted = np.isfinite(self._norms) & (sizes > 0)
        return float(np.sqrt(errors[counted] / sizes[counted]).max(initial=0).clip(max=1))

    def _errors_per_lag(self, history: History) -> np.ndarray:
        """By species, ‖∂ₜρ‖/‖ρ‖ in the last step, times the factor for a growth or a decay."""
        basis = self.discretization.basis
        state = history.state
        change = state.U - history.past[1].U
        # By component, ∫Δρ² and ∫ρΔρ, both times `constant`². The second is positive if ‖ρ‖ grows.
        products = np.einsum(
            "cia,kcia,c->ki", change, [change, state.U], 1 / self.discretization.volumes
        )
        squared_change, growth = total(basis.comm, products)
        rates = np.sqrt(squared_change) / (basis.constant * state.dt * self._norms)
        return rates * np.where(growth > 0, self._pace_of_growth, _PACE_OF_DECAY)

    def warn_of_coarse_mesh(
        self, time: float, species: int, error: float, *, earlier: bool
    ) -> None:
        """Warn of this relative error in the component with the index `species`.

        It has built up at `earlier` times, or else is the present one. All ranks must call it
        together.
        """
        centre = self._centre_of_worst_cell(species)
        cause = (
            "It has built up over time, and the mesh is now worst" if earlier else "It is largest"
        )
        notices.warn(
            f"{COARSE_MESH_OPENING}{self.component_names[species]}': at t = {time:.6g} its error "
            f"is estimated at {error:.1%}. {cause} near {notices.place(centre)}. Halve the cells "
            "there (`finest` grades a box), and compare; or ask for an `accuracy`."
        )

    def _centre_of_worst_cell(self, species: int) -> list[float]:
        """The centre of the cell, on any rank, in which this species has the largest error."""
        basis = self.discretization.basis
        worst = self.squared_errors[:, species].argsort()[
            -1:
        ]  # It is empty on a rank without cells.
        centres = basis.centres(worst).x[..., 0].tolist()
        candidates = list(zip(self.squared_errors[worst, species], centres, strict=True))
        _, centre = max(basis.comm.allreduce(candidates))  # The sum of lists joins them.
        return centre


class SurfaceResolution(Resolution):
    """The same for the `count` species of a run's surfaces. It is shown their histories."""

    def __init__(self, run: ObservedRun) -> None:
        assert run.discretization.surface
        placement, on_skin = run.discretization.surface
        super().__init__(replace(run, discretization=on_skin))
        self.count = placement.count
        self.is_reported = np.arange(len(self.component_names)) < placement.count
