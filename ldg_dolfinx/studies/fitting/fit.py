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
from ...results.observers.resolution import COARSE
from ...results.result import Result
from ...stepping.options import Time
from ..accuracy.request import asked, is_cut
from ..meshing.held import HeldMesh
from .measurements import Data, Measurements, measurements
from .meshes import choose, distance, held
from .predictions import Predictor, Setup
from .search import Search
from .uncertainty import uncertainty

FORMAT = 1
NAME = "fit.json"
_ROUNDS = 3
"""Of fits, each on the mesh for the answer of the last. The second seldom moves it."""
_CURVE = 80
"""The times at which a fitted curve is drawn, besides those of the data."""


@dataclass(frozen=True)
class Fit:
    """`values` and their standard `errors` are by name, and `correlations` in that order.

    residual: the root mean square of the misfits.
    measured, predicted, slopes: for each measured value, column by column; the last by parameter.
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
    data: Data,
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

    options = time or Time(1.0), space or Space(), solver or Solver()
    return fit_setup(setup, data, start, *options, directory, overwrite)


def fit_setup(
    setup: Setup,
    given: Data,
    start: Mapping[str, float],
    time: Time,
    space: Space,
    solver: Solver,
    directory: str | PathLike[str] | None,
    overwrite: bool,
) -> Fit:
    names = list(start)
    first = np.array([validation.number(f"The start of '{name}'", start[name]) for name in names])
    if not names:
        raise InputError("Name one or more parameters to vary.")
    problem, integrals = setup(first)
    comm, path = as_domain(problem.domain).comm, None if directory is None else Path(directory)
    data = measurements(
        given, problem, integrals, None if time.control == "steady" else time.end, comm
    )
    if len(data.values) < len(names):
        raise InputError(f"{len(data.values)} measured values cannot fix {len(names)} parameters.")
    if path:
        on_root(comm, lambda: files.require_free(path / NAME, overwrite))

    if time.explicit is True:
        raise InputError("A fit's derivatives need implicit steps. Remove explicit = true.")
    accuracy, options = asked(problem, space), (replace(time, explicit=False), space, solver)
    with signals.deferred(), Progress(comm, shown=path is not None) as progress:
        if accuracy:
            found, predictor = _on_chosen_meshes(setup, data, names, first, options, comm, progress)
        else:
            setup = held(HeldMesh.first(problem, space), setup) if is_cut(problem) else setup
            predictor = Predictor(setup, *options)
            search = Search(predictor, data, first, comm, progress)
            with _naming_the_best(search, names):
                found = _fit(search, names, data)
        if path:
            with _naming_the_best(found, names):
                on_root(comm, lambda: _write(found, path))
                _draw(predictor, data, _values(found), time, path / "fit.png")
    return found


def _on_chosen_meshes(
    setup: Setup,
    data: Measurements,
    names: list[str],
    values: np.ndarray,
    options: tuple[Time, Space, Solver],
    comm: MPI.Comm,
    progress: Progress,
) -> tuple[Fit, Predictor]:
    """The fit is repeated until the mesh that its answer needs predicts the same."""
    chosen, solves = choose(setup, data, values, *options), 0
    for _ in range(_ROUNDS):
        search = Search(chosen.predictor, data, values, comm, progress)
        with _naming_the_best(search, names), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = _fit(search, names, data)
            values, solves = _values(found), solves + found.solves + 1
            chosen = choose(setup, data, values, *options)
            with warnings.catch_warnings(action="ignore"):
                gap = distance(data, found.predicted, chosen.predictor(data, values).values)
        if gap <= chosen.accuracy["asked"]:
            break
    else:
        chosen.doubts.append(
            f"The accuracy was not reached: on the mesh for the fitted values, the predictions "
            f"still change by {gap:.1e}."
        )
    found.result.accuracy = chosen.accuracy | {"estimated": max(gap, chosen.accuracy["estimated"])}
    # The passes have judged the mesh.
    kept = [(str(one.message), one.category) for one in caught if COARSE not in str(one.message)]
    said = notices.replay([*kept, *((text, TrustWarning) for text in chosen.doubts)], ())
    return replace(found, solves=solves, warnings=said), chosen.predictor


def _values(found: Fit) -> np.ndarray:
    return np.array(list(found.values.values()))


@contextmanager
def _naming_the_best(search: Search | Fit, names: list[str]) -> Iterator[None]:
    """Whatever ends the fit, what it has found is not lost."""
    try:
        yield
    except (LdgError, KeyboardInterrupt) as error:
        if (values := _values(search) if isinstance(search, Fit) else search.values) is not None:
            best = ", ".join(f"{n} = {v:.7g}" for n, v in zip(names, values, strict=True))
            error.args = (f"{str(error) or 'Interrupted.'} The best values so far are {best}.",)
        raise


def _fit(search: Search, names: list[str], data: Measurements) -> Fit:
    with warnings.catch_warnings(action="ignore"):  # those of the last run count
        values, best = search.run()
        doubtful = search.doubtful(values, best)
    with notices.keeping([]) as said:
        for text in best.result.warnings:
            notices.warn(text)
        misfits = best.values - data.values
        signal = 1e-7 * np.linalg.norm(best.values) / search.units(values)
        errors, correlations = uncertainty(names, values, best.slopes, misfits, signal)
        if doubtful:
            notices.warn(
                "The predictions do not change as their derivatives say, so this may not be the "
                "best fit. A parameter may move a jump, which should be smoothed, or the "
                "tolerance in time may be too loose."
            )
    return Fit(
        dict(zip(names, values.tolist(), strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
        correlations,
        float(np.sqrt(np.mean(misfits**2))),
        data.values,
        best.values,
        best.slopes,
        search.solves,
        best.result,
        said,
    )


def _write(found: Fit, directory: Path) -> None:
    names = list(found.values)
    errors = {name: error if np.isfinite(error) else None for name, error in found.errors.items()}
    document = {
        "format": FORMAT,
        "parameters": {n: {"value": found.values[n], "error": errors[n]} for n in names},
        "residual": found.residual,
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, found.correlations.tolist(), strict=True)
        },
        "measurements": len(found.measured),
        "solves": found.solves,
        "warnings": found.warnings,
    }
    if found.result.accuracy:
        document["accuracy"] = found.result.accuracy
    files.make_folder(directory)
    files.write_text(directory / NAME, json.dumps(document, indent=2, ensure_ascii=False) + "\n")


def _draw(
    predictor: Predictor, data: Measurements, values: np.ndarray, time: Time, path: Path
) -> None:
    from .picture import draw  # Matplotlib is slow to import

    curves = data.densely(_CURVE, steady=time.control == "steady")
    predictor.most_steps = np.inf
    with warnings.catch_warnings(action="ignore"):
        found = predictor(curves, values)
    on_root(
        as_domain(found.result.problem.domain).comm, lambda: draw(data, curves, found.values, path)
    )
