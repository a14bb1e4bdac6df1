"""The entry point for fits: least squares by SciPy's trust region method."""

import operator
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...base import notices, signals, validation
from ...base.errors import InputError, LdgError
from ...base.failures import ending_all_ranks
from ...base.parallel import on_root
from ...base.progress import Progress
from ...formulas.symbolic import Data as Integrand
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files import files
from ...stepping.options import Time
from . import report
from .coordinates import Bounds
from .estimate import Fit, estimate_of, profiles_of
from .experiments import UNNAMED, Campaign, Experiment, campaign_of
from .meshes import FitMesh
from .objective import Objective, Trial
from .search import Search
from .table import MeasuredData

_MOST_MESHES = 3
"""The most fits, each on the mesh for the answer of the last. The second seldom moves it."""


def fit(
    problem: Callable[..., Problem],
    data: MeasuredData,
    start: Mapping[str, float],
    *,
    time: Time | None = None,
    space: Space | None = None,
    solver: Solver | None = None,
    integrals: Mapping[str, Integrand] | None = None,
    experiments: Mapping[str, Mapping[str, Any]] | None = None,
    each: Sequence[str] = (),
    bounds: Bounds | None = None,
    profile: bool = False,
    directory: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Fit:
    """Find the parameters for which `problem(**parameters)` comes closest to the `data`.

    `data` is a CSV file, or its columns by name. `time` says how to step; each run ends with the
    data. In `problem`, wrap the parameters in `ufl.variable`, so that their values compile nothing.

    experiments: by name, the further arguments that `problem` gets for each.
    each: the parameters of `start` that have a value of their own in each experiment.
    bounds: by parameter, its lowest and highest value. Without a lowest one, a parameter whose
        `start` is positive stays so.
    profile: whether to find 95 % intervals by profile likelihood.
    """
    if not callable(problem) or not isinstance(start, Mapping):
        raise InputError("fit needs a function that gives the Problem, and its parameters by name.")
    each = [each] if isinstance(each, str) else each
    experiments = experiments or {}
    if not isinstance(experiments, Mapping) or not all(
        isinstance(arguments, Mapping) for arguments in experiments.values()
    ):
        raise InputError("experiments maps names to arguments: {'dense': {'u0': 0.4}}.")
    for name in experiments:
        validation.check_name("experiment", name)

    def experiment(name: str, arguments: Mapping[str, Any]) -> Experiment:
        def setup(values: np.ndarray) -> tuple[Problem, Mapping[str, Integrand]]:
            varied = dict(zip(start, values.tolist(), strict=True))
            return problem(**{**arguments, **varied}), integrals or {}

        require_common(name, [key for key in start if key in arguments and key not in each])
        own_start = {key: arguments.get(key, value) for key, value in start.items()}
        return Experiment(setup, own_start, time or Time(1.0), space or Space(), solver or Solver())

    named = (experiments or {UNNAMED: {}}).items()
    posed = {name: experiment(name, arguments) for name, arguments in named}
    return fit_experiments(
        posed, data, each, bounds or {}, profile=profile, directory=directory, overwrite=overwrite
    )


def require_common(experiment: str, set_and_varied: Sequence[str]) -> None:
    """Refuse parameters that an experiment sets, though they are to have one value for all."""
    if set_and_varied:
        raise InputError(
            f"The experiment '{experiment}' sets '{set_and_varied[0]}', which is to be fitted for "
            "all experiments together. Remove that setting, or fit a value for each (--each)."
        )


def fit_experiments(
    experiments: Mapping[str, Experiment],
    data: MeasuredData,
    each: Collection[str],
    bounds: Bounds,
    *,
    profile: bool,
    directory: str | PathLike[str] | None,
    overwrite: bool,
) -> Fit:
    """Fit the parameters of these experiments, as `fit` does. All ranks must call it together."""
    if not isinstance(bounds, Mapping):
        raise InputError("bounds maps parameters to their lowest and highest value: {'m': (0, 3)}.")
    with notices.keeping([]) as texts:
        campaign = campaign_of(experiments, data, each, bounds)
    comm, names = campaign.comm, campaign.coordinates.names
    if profile and campaign.deviations is None and len(campaign.measured) == len(names):
        raise InputError("A profile needs standard deviations, or more values than parameters.")
    path = None if directory is None else Path(directory)
    if path:
        on_root(comm, lambda: _require_free(path, data, overwrite))

    progress = Progress(comm, shown=path is not None)
    with ending_all_ranks(comm), signals.deferred(), progress:
        with warnings.catch_warnings(action="ignore"):  # Only those of the best runs count.
            meshes, objective, best = _search(campaign, progress)
        with _naming_the_best(names, lambda: best), notices.keeping(texts):
            for mesh, result in zip(meshes, best.results, strict=True):
                result.accuracy = mesh.accuracy
                for verdict in mesh.verdicts:
                    notices.warn(verdict)
            _check_slopes(objective, best)
            fitted = estimate_of(campaign, objective, best)
            if path:
                on_root(comm, lambda: report.write_tables(fitted, campaign, path))
            if profile:
                fitted = _with_intervals(fitted, campaign, objective, best, path)
            if path:
                report.draw_fit(fitted, campaign, [mesh.predictor for mesh in meshes], path)
    return fitted


def _require_free(directory: Path, data: MeasuredData, overwrite: bool) -> None:
    """Raise if the fit's files would replace its data, or an earlier fit without leave."""
    written = [(directory / name).resolve() for name in report.FILES]
    if not isinstance(data, Mapping) and Path(data).resolve() in written:
        raise InputError(f"The results would replace the data in {data}. Write them elsewhere.")
    for name in (report.SUMMARY, report.PREDICTIONS):
        files.require_free(directory / name, overwrite)


def _search(campaign: Campaign, progress: Progress) -> tuple[list[FitMesh], Objective, Trial]:
    """Search, and repeat that until the meshes that the answer needs predict the same.

    Returns the mesh of each experiment, the objective on those meshes, and its best trial.
    """
    coordinates = campaign.coordinates
    meshes = [FitMesh(one, coordinates.start) for one in campaign.experiments]
    x, solves = np.zeros(len(coordinates.names)), 0
    for attempt in range(1, _MOST_MESHES + 1):
        objective = Objective(campaign, [mesh.predictor for mesh in meshes], progress)
        with _naming_the_best(coordinates.names, lambda objective=objective: objective.best):
            objective.solves = solves
            best = Search(objective, objective.first_trial(x)).run()
            ends = np.cumsum([len(one.data.values) for one in campaign.experiments])
            pairs = zip(meshes, np.split(best.predicted, ends[:-1]), strict=True)
            needed = [mesh.check_at(best.values, predicted) for mesh, predicted in pairs]
        # Each mesh that the solver chose has been compared with a new one, by one more run.
        objective.solves += sum(mesh.accuracy is not None for mesh in meshes)
        if all(map(operator.is_, needed, meshes)) or attempt == _MOST_MESHES:
            break
        meshes, x, solves = needed, best.x, objective.solves
    return meshes, objective, best


def _check_slopes(objective: Objective, best: Trial) -> None:
    with warnings.catch_warnings(action="ignore"):
        has_wrong_slopes = objective.has_wrong_slopes(best)
    if has_wrong_slopes:
        notices.warn(
            "The predictions do not change as their derivatives say, so this may not be the "
            "best fit. A parameter may move a jump, which should be smoothed, or the "
            "tolerance in time may be too loose."
        )


def _with_intervals(
    fitted: Fit, campaign: Campaign, objective: Objective, best: Trial, directory: Path | None
) -> Fit:
    """Follow the profiles, and add their intervals to the fit and to its files."""
    try:
        with warnings.catch_warnings(action="ignore"):
            profiles = profiles_of(campaign, objective, best)
    except KeyboardInterrupt as interruption:
        if directory:
            interruption.args = (f"Interrupted. {directory} has the fit, but no profiles.",)
        raise
    for profile in profiles.values():
        for text in profile.warnings:
            notices.warn(text)
    fitted = replace(
        fitted,
        intervals={name: profile.interval for name, profile in profiles.items()},
        solves=objective.solves,
        warnings=list(notices.kept()),
    )
    if directory:
        on_root(campaign.comm, lambda: report.write_tables(fitted, campaign, directory))
        on_root(campaign.comm, lambda: report.draw_profiles(profiles, directory))
    return fitted


@contextmanager
def _naming_the_best(names: list[str], best_trial: Callable[..., Trial | None]) -> Iterator[None]:
    """Add the best values so far to the message of whatever ends the block, lest they be lost."""
    try:
        yield
    except (LdgError, KeyboardInterrupt) as error:
        trial = best_trial()
        if trial is not None:
            pairs = zip(names, trial.values, strict=True)
            best = ", ".join(f"{name} = {value:.7g}" for name, value in pairs)
            error.args = (f"{str(error) or 'Interrupted.'} The best values so far are {best}.",)
        raise
