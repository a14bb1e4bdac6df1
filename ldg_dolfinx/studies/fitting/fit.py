"""The entry point for fits: least squares by SciPy's trust region method."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ...base import notices, signals, validation
from ...base.errors import InputError, LdgError, TrustWarning
from ...base.parallel import on_root
from ...base.progress import Progress
from ...formulas.symbolic import Data as Integrand
from ...mesh.domain import as_domain
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files import files
from ...results.observers.resolution import COARSE_MESH_OPENING
from ...results.result import Result
from ...stepping.options import Time
from ..accuracy.request import is_cut, requested_accuracy
from ..accuracy.verdicts import NOT_REACHED, holding_back_warnings
from ..meshing.held import HeldMesh, Setup
from .measurements import MeasuredData, Measurements, measurements
from .meshes import choose_predictor, prediction_distance
from .predictions import Predictor
from .search import Search
from .uncertainty import uncertainty

_FORMAT = 1
_FILE = "fit.json"
_MOST_MESHES = 3
"""The most fits, each on the mesh for the answer of the last. The second seldom moves it."""
_LEAST_EFFECT = 1e-7
"""A parameter counts as unseen if one unit of it changes the predictions by a smaller share."""
_TIMES_IN_A_CURVE = 80
"""The number of times at which a fitted curve is drawn, besides those of the data."""


@dataclass(frozen=True)
class Fit:
    """The result of a fit.

    values, errors: by name, the parameters and their standard errors.
    correlations: as (parameter, parameter), in that order.
    residual: the root mean square of the misfits.
    measured, predicted: one entry for each measured value, column by column.
    slopes: the derivatives of the predictions, as (value, parameter).
    solves: the number of runs that it took.
    result: the run at the fitted values.
    """

    values: dict[str, float]
    errors: dict[str, float]
    correlations: np.ndarray
    residual: float
    measured: np.ndarray
    predicted: np.ndarray
    slopes: np.ndarray
    solves: int
    result: Result
    warnings: list[str]


def fit(
    problem: Callable[..., Problem],
    data: MeasuredData,
    start: Mapping[str, float],
    *,
    time: Time | None = None,
    space: Space | None = None,
    solver: Solver | None = None,
    integrals: Mapping[str, Integrand] | None = None,
    directory: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Fit:
    """Find the parameters for which `problem(**parameters)` comes closest to the `data`.

    `data` is a CSV file, or its columns by name. A parameter whose `start` is positive stays so.
    `time` says how to step; each run ends with the data. In `problem`, wrap the parameters in
    `ufl.variable`, so that their values compile nothing.
    """
    if not callable(problem) or not isinstance(start, Mapping):
        raise InputError("fit needs a function that gives the Problem, and its parameters by name.")

    def setup(values: np.ndarray) -> tuple[Problem, Mapping[str, Integrand]]:
        return problem(**dict(zip(start, values.tolist(), strict=True))), integrals or {}

    return fit_setup(
        setup,
        data,
        start,
        time=time or Time(1.0),
        space=space or Space(),
        solver=solver or Solver(),
        directory=directory,
        overwrite=overwrite,
    )


def fit_setup(
    setup: Setup[np.ndarray],
    table: MeasuredData,
    start: Mapping[str, float],
    time: Time,
    space: Space,
    solver: Solver,
    directory: str | PathLike[str] | None,
    overwrite: bool,
) -> Fit:
    """Fit the parameters of a setup, in the order of `start`, to a `table` of measurements.

    The other arguments are as for `fit`. All ranks must call it together.
    """
    names = list(start)
    values = np.array([validation.number(f"The start of '{name}'", start[name]) for name in names])
    if not names:
        raise InputError("Name one or more parameters to vary.")
    problem, integrals = setup(values)
    comm = as_domain(problem.domain).comm
    path = None if directory is None else Path(directory)
    is_steady = time.control == "steady"
    data = measurements(table, problem, integrals, None if is_steady else time.end, comm)
    if len(data.values) < len(names):
        raise InputError(f"{len(data.values)} measured values cannot fix {len(names)} parameters.")
    if path:
        on_root(comm, lambda: files.require_free(path / _FILE, overwrite))
    if time.explicit is True:
        raise InputError("A fit's derivatives need implicit steps. Remove explicit = true.")
    time = replace(time, explicit=False)

    with signals.deferred(), Progress(comm, shown=path is not None) as progress:
        if requested_accuracy(problem, space):
            fitted, predictor = _fit_on_chosen_meshes(
                setup, data, names, values, time, space, solver, comm, progress
            )
        else:
            if is_cut(problem):
                setup = HeldMesh.first(problem, space).holding(setup)
            predictor = Predictor(setup, time, space, solver)
            search = Search(predictor, data, values, comm, progress)
            with _naming_the_best(names, search.best_values):
                fitted = _fit_on_one_mesh(search, names, data)
        if path:
            with _naming_the_best(names, lambda: _values_of(fitted)):
                on_root(comm, lambda: _write(fitted, path))
                _draw(predictor, data, _values_of(fitted), path / "fit.png", steady=is_steady)
    return fitted


def _fit_on_chosen_meshes(
    setup: Setup[np.ndarray],
    data: Measurements,
    names: list[str],
    values: np.ndarray,
    time: Time,
    space: Space,
    solver: Solver,
    comm: MPI.Comm,
    progress: Progress,
) -> tuple[Fit, Predictor]:
    """Repeat the fit until the mesh that its answer needs predicts the same.

    Returns the fit, and the predictor on that mesh.
    """
    predictor, mesh = choose_predictor(setup, data, values, time, space, solver)
    accuracy, solves = mesh.accuracy["asked"], 0
    for _ in range(_MOST_MESHES):
        search = Search(predictor, data, values, comm, progress)
        with _naming_the_best(names, search.best_values), holding_back_warnings() as held:
            fitted = _fit_on_one_mesh(search, names, data)
            values = _values_of(fitted)
            predictor, mesh = choose_predictor(setup, data, values, time, space, solver)
            with warnings.catch_warnings(action="ignore"):
                on_new_mesh = predictor(data, values).values
                distance = prediction_distance(data, fitted.predicted, on_new_mesh)
        solves += fitted.solves + 1
        if distance <= accuracy:
            break

    verdicts = list(mesh.verdicts)
    if not distance <= accuracy:
        verdicts.append(
            f"The accuracy {NOT_REACHED}: on the mesh for the fitted values, the predictions "
            f"still change by {distance:.1e}."
        )
    estimated = max(distance, mesh.accuracy["estimated"])
    fitted.result.accuracy = mesh.accuracy | {"estimated": estimated}
    # The passes have judged the mesh, so a run's own warning of a coarse one is dropped.
    held = [(text, category) for text, category in held if COARSE_MESH_OPENING not in text]
    held += [(text, TrustWarning) for text in verdicts]
    return replace(fitted, solves=solves, warnings=notices.replay(held, ())), predictor


def _fit_on_one_mesh(search: Search, names: list[str], data: Measurements) -> Fit:
    """Run the search, estimate the errors of its answer, and give the warnings that concern it."""
    with warnings.catch_warnings(action="ignore"):  # Only those of the best run count.
        values, best = search.run()
        has_wrong_slopes = search.belies_slopes(values, best)
    with notices.keeping([]) as texts:
        for text in best.result.warnings:
            notices.warn(text)
        misfits = best.values - data.values
        least_slopes = _LEAST_EFFECT * np.linalg.norm(best.values) / search.units(values)
        errors, correlations = uncertainty(names, values, best.slopes, misfits, least_slopes)
        if has_wrong_slopes:
            notices.warn(
                "The predictions do not change as their derivatives say, so this may not be the "
                "best fit. A parameter may move a jump, which should be smoothed, or the "
                "tolerance in time may be too loose."
            )
    return Fit(
        values=dict(zip(names, values.tolist(), strict=True)),
        errors=dict(zip(names, errors.tolist(), strict=True)),
        correlations=correlations,
        residual=float(np.sqrt(np.mean(misfits**2))),
        measured=data.values,
        predicted=best.values,
        slopes=best.slopes,
        solves=search.solves,
        result=best.result,
        warnings=texts,
    )


def _values_of(fitted: Fit) -> np.ndarray:
    return np.array(list(fitted.values.values()))


@contextmanager
def _naming_the_best(
    names: list[str], best_values: Callable[[], np.ndarray | None]
) -> Iterator[None]:
    """Add the best values so far to the message of whatever ends the block, lest they be lost."""
    try:
        yield
    except (LdgError, KeyboardInterrupt) as error:
        values = best_values()
        if values is not None:
            pairs = zip(names, values, strict=True)
            best = ", ".join(f"{name} = {value:.7g}" for name, value in pairs)
            error.args = (f"{str(error) or 'Interrupted.'} The best values so far are {best}.",)
        raise


def _write(fitted: Fit, directory: Path) -> None:
    """Write fit.json, with null for an infinite error. Call it on one rank."""
    names = list(fitted.values)
    document = {
        "format": _FORMAT,
        "parameters": {
            name: {"value": fitted.values[name], "error": error if np.isfinite(error) else None}
            for name, error in fitted.errors.items()
        },
        "residual": fitted.residual,
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, fitted.correlations.tolist(), strict=True)
        },
        "measurements": len(fitted.measured),
        "solves": fitted.solves,
        "warnings": fitted.warnings,
    }
    if fitted.result.accuracy:
        document["accuracy"] = fitted.result.accuracy
    files.make_folder(directory)
    files.write_text(directory / _FILE, json.dumps(document, indent=2, ensure_ascii=False) + "\n")


def _draw(
    predictor: Predictor, data: Measurements, values: np.ndarray, path: Path, *, steady: bool
) -> None:
    """Solve once more for smooth curves at these values, and draw them over the data."""
    from .picture import draw  # Matplotlib is slow to import.

    curves = data.with_more_times(_TIMES_IN_A_CURVE, steady=steady)
    predictor.most_steps = np.inf
    with warnings.catch_warnings(action="ignore"):
        prediction = predictor(curves, values)
    comm = as_domain(prediction.result.problem.domain).comm
    on_root(comm, lambda: draw(data, curves, prediction.values, path))
