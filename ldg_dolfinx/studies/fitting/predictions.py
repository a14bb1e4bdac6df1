"""What a problem predicts for some measurements, and how that changes with its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...base import notices
from ...base.errors import InputError, SolveError
from ...formulas.symbolic import Data
from ...newton.options import Solver
from ...physics.data.timeline import SAME_TIME
from ...physics.discretization import Discretization
from ...physics.measuring.with_surfaces import IntegralValues, PointValues
from ...physics.problem import Problem
from ...physics.scales.upper_bounds import without_upper_bounds
from ...physics.space import Space
from ...results.files.options import Output
from ...results.observers.kept_outputs import KeptOutput
from ...results.result import Result
from ...run import Run, prepared
from ...stepping.options import Time
from ..meshing.held import Setup
from ..perturbed import BoundsDiffer, perturbed
from .measurements import Measurements
from .tangents import Tangents

_CHANGE = 3e-7
"""A parameter's relative change, at which the residual's curvature and round-off count alike."""
_CHANGE_WITH_CURRENTS = 1e-5
"""The same for the flux of a majority, whose round-off is that of its drift."""
_MINORITY = 1e-3
"""Contacts hold a density at very different values if the lowest is below this share of the
highest."""
_SAME_TIME_OF_FLUX = 1e-9
"""A stage is at the time of a measured flux if the two differ by a smaller share."""


@dataclass(frozen=True)
class Prediction:
    """What one run predicts.

    values: one for each measured value.
    slopes: their derivatives, as (value, parameter). It has no columns if none were asked for.
    """

    values: np.ndarray
    slopes: np.ndarray
    result: Result


class Predictor:
    """Solves a setup for values of its parameters. All ranks must call it together.

    Each run ends at the last measurement, and has a step that ends at each.

    most_steps: a run that takes more steps fails.
    """

    def __init__(self, setup: Setup[np.ndarray], time: Time, space: Space, solver: Solver) -> None:
        self._setup = setup
        self._time = time
        self._space = space
        self._solver = replace(solver, system="condensed")
        self.most_steps = np.inf

    def __call__(
        self, data: Measurements, values: np.ndarray, units: np.ndarray | None = None
    ) -> Prediction:
        """Predict the data at these values. With the parameters' `units`, find the slopes too."""
        try:
            return self._predict(self._setup, data, values, units)
        except BoundsDiffer:
            return self._predict(self._without_upper_bounds, data, values, units)

    def _without_upper_bounds(self, values: np.ndarray) -> tuple[Problem, Mapping[str, Data]]:
        problem, integrals = self._setup(values)
        return without_upper_bounds(problem), integrals

    def _predict(
        self,
        setup: Setup[np.ndarray],
        data: Measurements,
        values: np.ndarray,
        units: np.ndarray | None,
    ) -> Prediction:
        is_steady = self._time.control == "steady"
        time, output = options_for(data, self._time)
        problem, integrals = setup(values)
        times_of_fluxes = data.times[data.kinds == "fluxes"]

        def wants_fluxes(t: float) -> bool:
            is_now = np.abs(times_of_fluxes - t) < _SAME_TIME_OF_FLUX * t
            return bool((is_steady | is_now).any())

        with prepared(problem, time, self._space, self._solver, output) as run:
            increments = np.zeros(0) if units is None else _relative_change(run, data) * units
            readers = [_MeasurementReader(run.discretization, integrals, data)]
            discretizations = []
            for k, increment in enumerate(increments):
                problem, integrals = setup(values + increment * np.eye(len(values))[k])
                discretizations.append(perturbed(run.discretization, problem))
                readers.append(_MeasurementReader(discretizations[-1], integrals, data))
            tangents = Tangents(discretizations, run, wants_fluxes)
            # The first column is for the predictions, and the others are for their changes.
            table = np.zeros((len(data.values), 1 + len(increments)))

            def read(due: np.ndarray) -> None:
                if due.any():
                    table[due] = _values_and_changes(run, tangents, readers, data, due)

            def after_step(result: Result) -> None:
                if run.history.statistics["steps"] > self.most_steps:
                    raise SolveError("The run takes far more steps than the first did.")
                tangents.follow()
                if not is_steady:
                    read(np.abs(data.times - result.time) <= 2 * SAME_TIME * result.time)

            read(data.times == 0)
            result = run.complete(after_step)
            if is_steady:
                read(data.times > 0)
        return Prediction(values=table[:, 0], slopes=table[:, 1:] / increments, result=result)


def options_for(data: Measurements, time: Time) -> tuple[Time, Output]:
    """The options for a run that has an output at each measurement, and ends at the last."""
    if time.control == "steady":
        return replace(time, stop=None), Output()
    times = np.unique(data.times).tolist()
    return replace(time, end=times[-1], steady=None, stop=None), Output(times=times)


class _MeasurementReader:
    """Evaluates the measured quantities in one discretisation.

    Each kind of quantity gives a table, in which each measured value has its row and its column.
    The rows are the probes or the boundaries. Integrals and variables have a single one.
    """

    def __init__(
        self, discretization: Discretization, integrals: Mapping[str, Data], data: Measurements
    ) -> None:
        self._discretization = discretization
        self._kinds = data.kinds
        is_probe, is_flux = data.kinds == "probes", data.kinds == "fluxes"
        points, probe_numbers = np.unique(data.places[is_probe], axis=0, return_inverse=True)
        self._rows = np.zeros(len(data.kinds), int)
        self._rows[is_probe] = probe_numbers
        self._rows[is_flux] = data.places[is_flux, 0] - 1

        self._sampler = PointValues(discretization, points) if is_probe.any() else None
        measured = {name: integrals[name] for name in data.integral_names}
        self._integrate = IntegralValues(discretization, measured)
        titles = {
            "probes": list(discretization.problem.all_names),
            "fluxes": list(discretization.equations.names),
            "integrals": list(measured),
            "variables": [variable.name for variable in discretization.problem.variables],
        }
        self._columns = np.array(
            [titles[kind].index(name) for kind, name in zip(data.kinds, data.names, strict=True)]
        )
        if self._sampler:
            is_off_surface = self._sampler.is_off_surface()
            for k in np.flatnonzero(is_probe & (data.values != 0)):
                if is_off_surface[self._rows[k], self._columns[k]]:
                    place = notices.place(data.places[k, : discretization.basis.space_dimension])
                    raise InputError(
                        f"'{data.names[k]}' is measured at {place}, which is not on its surface."
                    )

    def __call__(
        self, due: np.ndarray, solution: KeptOutput, inflows: np.ndarray | None
    ) -> np.ndarray:
        """The values of the measurements that the mask `due` picks. All ranks call it together."""
        values = np.zeros(len(due))
        for kind in np.unique(self._kinds[due]):
            if kind == "probes" and self._sampler:
                table = self._sampler(*solution)
            elif kind == "integrals":
                table = self._integrate(*solution)[None]
            elif kind == "variables":
                table = solution.instant.variables[None]
            else:
                assert inflows is not None
                table = self._discretization.by_boundary(inflows)
            of_kind = due & (self._kinds == kind)
            values[of_kind] = table[self._rows[of_kind], self._columns[of_kind]]
        return values[due]


def _relative_change(run: Run, data: Measurements) -> float:
    """By how much of its unit each parameter is changed for the slopes.

    Drift and diffusion cancel where contacts hold a density at very different values.
    """
    fields = run.discretization.equations.fields
    lowest, highest = run.integrator.sizes.walls.range(run.discretization.initial_instant)
    has_minority = (lowest < _MINORITY * highest)[: fields.first].any()
    if fields and has_minority and "fluxes" in data.kinds:
        return _CHANGE_WITH_CURRENTS
    return _CHANGE


def _values_and_changes(
    run: Run,
    tangents: Tangents,
    readers: Sequence[_MeasurementReader],
    data: Measurements,
    due: np.ndarray,
) -> np.ndarray:
    """The values that are `due` at the run's state, and their changes, as (value, 1 + parameter).

    The first of the `readers` is the run's own, and the others are the perturbed problems'.
    """
    state = run.history.state
    is_flux = data.kinds[due] == "fluxes"
    inflows = run.method.inflows(state) if is_flux.any() else None
    values = readers[0](due, KeptOutput.of(state), inflows)
    columns = [values]
    for reader, change in zip(readers[1:], tangents.changes_of(state), strict=True):
        instant = state.instant.with_variables(state.instant.variables + change.variables)
        surface_W = state.surface.W + change.surface.W if state.surface and change.surface else None
        changed = reader(due, KeptOutput(instant, state.W + change.W, surface_W), change.inflows)
        # The fluxes are read from the change of the inflows, so they are changes already.
        columns.append(np.where(is_flux, changed, changed - values))
    return np.transpose(columns)
