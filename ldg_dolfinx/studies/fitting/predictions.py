"""What a problem predicts for some measurements, and how that changes with its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...base.errors import SolveError
from ...base.thresholds import NEGLIGIBLE
from ...formulas.instant import Instant
from ...formulas.symbolic import Data
from ...newton.options import Solver
from ...physics.data.timeline import SAME
from ...physics.discretization import Discretization
from ...physics.measuring.functionals import Functionals
from ...physics.measuring.sampling import Sampler
from ...physics.problem import Problem
from ...physics.scales.upper_bounds import without_upper_bounds
from ...physics.space import Space
from ...results.files.options import Output
from ...results.result import Result
from ...run import Run, prepared
from ...stepping.options import Time
from ..perturbed import BoundsDiffer, perturbed
from .measurements import Measurements
from .tangents import Tangents

type Setup = Callable[[np.ndarray], tuple[Problem, Mapping[str, Data]]]
"""The problem and its integrals, for values of the parameters."""

_CHANGE = 3e-7
"""A parameter's relative change, at which the residual's curvature and round-off count alike."""
_CHANGE_WITH_CURRENTS = 1e-5
"""The same for the flux of a majority, whose round-off is that of its drift."""


@dataclass(frozen=True)
class Prediction:
    """`slopes` is (value, parameter)."""

    values: np.ndarray
    slopes: np.ndarray
    result: Result


class _Reader:
    """The measured quantities in one discretisation."""

    def __init__(
        self, own: Discretization, integrals: Mapping[str, Data], data: Measurements
    ) -> None:
        self._own, self._data, probed = own, data, data.kinds == "probes"
        self._rows = np.zeros(len(probed), int)
        points, self._rows[probed] = np.unique(data.places[probed], axis=0, return_inverse=True)
        self._rows[data.kinds == "fluxes"] = data.places[data.kinds == "fluxes", 0] - 1
        self._sampler = Sampler(own.basis, points) if probed.any() else None
        used = {
            name: integrals[name] for name in dict.fromkeys(data.names[data.kinds == "integrals"])
        }
        self._integrate = Functionals(own, used) if used else None
        titles = {"integrals": list(used), "variables": [v.name for v in own.problem.variables]}
        self._columns = np.array(
            [
                titles.get(kind, list(own.equations.names)).index(name)
                for kind, name in zip(data.kinds, data.names, strict=True)
            ]
        )

    def __call__(
        self,
        chosen: np.ndarray,
        instant: Instant,
        W: np.ndarray,
        inflows: np.ndarray | None,
    ) -> np.ndarray:
        values = np.zeros(len(chosen))
        for kind in np.unique(self._data.kinds[chosen]):
            if kind == "probes" and self._sampler:
                table = self._sampler(self._own, instant, W)
            elif kind == "integrals" and self._integrate:
                table = self._integrate(instant, W)[None]
            elif kind == "variables":
                table = instant.variables[None]
            else:
                assert inflows is not None
                table = self._own.by_boundary(inflows)
            mine = chosen & (self._data.kinds == kind)
            values[mine] = table[self._rows[mine], self._columns[mine]]
        return values[chosen]


class Predictor:
    """Each run ends at the last measurement, and has a step that ends at each."""

    def __init__(self, setup: Setup, time: Time, space: Space, solver: Solver) -> None:
        self._setup, self._time, self._space = setup, time, space
        self._solver = replace(solver, system="condensed")
        self.most_steps = np.inf

    def __call__(
        self, data: Measurements, values: np.ndarray, units: np.ndarray | None = None
    ) -> Prediction:
        """With the parameters' `units`, the slopes are found too."""
        try:
            return self._predict(self._setup, data, values, units)
        except BoundsDiffer:
            return self._predict(self._without_upper_bounds, data, values, units)

    def _without_upper_bounds(self, values: np.ndarray) -> tuple[Problem, Mapping[str, Data]]:
        problem, integrals = self._setup(values)
        return without_upper_bounds(problem), integrals

    def _predict(
        self, setup: Setup, data: Measurements, values: np.ndarray, units: np.ndarray | None
    ) -> Prediction:
        steady = self._time.control == "steady"
        time, output = until(data, self._time)
        problem, integrals = setup(values)

        def wants_fluxes(t: float) -> bool:
            times = data.times[data.kinds == "fluxes"]
            return bool((steady | (np.abs(times - t) < 1e-9 * t)).any())

        with prepared(problem, time, self._space, self._solver, output) as run:
            steps = np.zeros(0) if units is None else _change(run, data) * units
            readers, others = [_Reader(run.discretization, integrals, data)], []
            for step, unit in zip(steps, np.eye(len(values)), strict=False):
                problem, integrals = setup(values + step * unit)
                others.append(perturbed(run.discretization, problem))
                readers.append(_Reader(others[-1], integrals, data))
            tangents = Tangents(others, run, wants_fluxes)
            table = np.zeros((len(data.values), 1 + len(others)))

            def read(chosen: np.ndarray) -> None:
                if chosen.any():
                    table[chosen] = _read(run, tangents, readers, data, chosen)

            def watch(result: Result) -> None:
                if run.history.statistics["steps"] > self.most_steps:
                    raise SolveError("The run takes far more steps than the first did.")
                tangents.follow()
                if not steady:
                    read(np.abs(data.times - result.time) <= 2 * SAME * result.time)

            read(data.times == 0)
            result = run.complete(watch)
            read((data.times > 0) & steady)
        return Prediction(table[:, 0], table[:, 1:] / steps, result)


def until(data: Measurements, time: Time) -> tuple[Time, Output]:
    """For a run that has an output at each measurement, and ends at the last."""
    if time.control == "steady":
        return replace(time, stop=None), Output()
    times = np.unique(data.times).tolist()
    return replace(time, end=times[-1], steady=None, stop=None), Output(times=times)


def _change(run: Run, data: Measurements) -> float:
    """Drift and diffusion cancel where contacts hold a density at very different values."""
    N, integrator = run.discretization.equations.fields.first, run.integrator
    lowest, highest = integrator.sizes.walls.range(run.discretization.initial_instant)
    cancel = run.discretization.equations.fields and (lowest < NEGLIGIBLE * highest)[:N].any()
    return _CHANGE_WITH_CURRENTS if cancel and "fluxes" in data.kinds else _CHANGE


def _read(
    run: Run, tangents: Tangents, readers: Sequence[_Reader], data: Measurements, chosen: np.ndarray
) -> np.ndarray:
    """The chosen values, and their change in each perturbed problem."""
    state, fluxes = run.history.state, data.kinds[chosen] == "fluxes"
    inflows = run.method.inflows(state) if fluxes.any() else None
    values = [readers[0](chosen, state.instant, state.W, inflows)]
    for reader, change in zip(readers[1:], tangents.of(state), strict=True):
        instant = state.instant.with_variables(state.instant.variables + change.variables)
        own = reader(chosen, instant, state.W + change.W, change.inflows)
        values.append(np.where(fluxes, own, own - values[0]))
    return np.transpose(values)
