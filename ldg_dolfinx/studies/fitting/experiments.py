"""The experiments of a fit: which rows of the data and which parameters belong to each."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ...base import notices, validation
from ...base.errors import InputError
from ...formulas.tables.spreadsheet import is_like
from ...mesh.domain import as_domain
from ...newton.options import Solver
from ...physics.space import Space
from ...stepping.options import Time
from ..meshing.held import Setup
from ..perturbed import require_problem
from .coordinates import Bounds, Coordinates
from .measurements import Measurements, column_titles, measurements
from .table import EXPERIMENT, MeasuredData, MeasuredTable, naming_the_file, read_measured_table

UNNAMED = ""
"""The name of the only experiment of a fit that names none."""


@dataclass(frozen=True)
class Experiment:
    """One run that data are compared with.

    setup: gives its problem for values of the varied parameters, in the order of `start`.
    start: their first values in this experiment.
    """

    setup: Setup[np.ndarray]
    start: Mapping[str, float]
    time: Time
    space: Space
    solver: Solver


@dataclass(frozen=True)
class MeasuredExperiment:
    """An experiment with its data. `parameters` has the places of its own among the fit's."""

    name: str
    experiment: Experiment
    data: Measurements
    parameters: np.ndarray


@dataclass(frozen=True)
class Campaign:
    """All that a fit is to explain, and the parameters with which it may."""

    table: MeasuredTable
    experiments: list[MeasuredExperiment]
    coordinates: Coordinates
    comm: MPI.Comm

    @property
    def measured(self) -> np.ndarray:
        """The measured values of one experiment after another."""
        return np.concatenate([one.data.values for one in self.experiments])

    @property
    def deviations(self) -> np.ndarray | None:
        """Their standard deviations, if the data give them."""
        deviations = np.concatenate([one.data.deviations for one in self.experiments])
        return None if np.isnan(deviations).all() else deviations


def campaign_of(
    experiments: Mapping[str, Experiment], data: MeasuredData, each: Collection[str], bounds: Bounds
) -> Campaign:
    """Read the data, and share them out among the experiments. All ranks call it together.

    Experiments without data are left out. A parameter in `each` gets a value per experiment.
    """
    first_start = next(iter(experiments.values())).start
    if not first_start:
        raise InputError("Name one or more parameters to vary.")
    for name in (*each, *bounds):
        validation.one_of("varied parameter", name, first_start)
    if each and UNNAMED in experiments:
        raise InputError("A parameter for each experiment needs experiments, and none is named.")

    table, data_by_name, comm = _share_out(experiments, data)
    start: dict[str, float] = {}
    all_bounds = {}
    for parameter in first_start:
        for name in data_by_name:
            full_name = _full_name(parameter, name, each)
            start.setdefault(full_name, experiments[name].start[parameter])
            if parameter in bounds:
                all_bounds[full_name] = bounds[parameter]
    measured = []
    for name, of_experiment in data_by_name.items():
        places = [list(start).index(_full_name(key, name, each)) for key in first_start]
        measured.append(
            MeasuredExperiment(name, experiments[name], of_experiment, np.array(places))
        )

    campaign = Campaign(table, measured, Coordinates(start, all_bounds), comm)
    count = len(campaign.measured)
    if count < len(start):
        raise InputError(f"{count} measured values cannot fix {len(start)} parameters.")
    return campaign


def _full_name(parameter: str, experiment: str, each: Collection[str]) -> str:
    return f"{parameter}.{experiment}" if parameter in each else parameter


def _share_out(
    experiments: Mapping[str, Experiment], data: MeasuredData
) -> tuple[MeasuredTable, dict[str, Measurements], MPI.Comm]:
    """Return the table, the measurements of each experiment that has any, and their ranks."""
    posed = {}
    for name, experiment in experiments.items():
        values = [validation.number(f"The start of '{k}'", v) for k, v in experiment.start.items()]
        problem, integrals = experiment.setup(np.array(values))
        require_problem(problem)
        posed[name] = problem, integrals
    comm = as_domain(problem.domain).comm
    titles = [title for pair in posed.values() for title in column_titles(*pair)]

    data_by_name = {}
    with naming_the_file(data):
        table = read_measured_table(data, list(dict.fromkeys(titles)), comm)
        owners = _owners(table, list(experiments))
        for name, (problem, integrals) in posed.items():
            if name in owners:
                time = experiments[name].time
                end = None if time.control == "steady" else time.end
                is_own = np.array(owners) == name
                try:
                    data_by_name[name] = measurements(table, problem, integrals, end, is_own)
                except InputError as error:
                    raise InputError(f"{opening_for(name)}{error}") from None
        _require_deviations_for_all_or_none(list(data_by_name.values()))
    return table, data_by_name, comm


def opening_for(name: str) -> str:
    """The opening of a message that concerns this experiment."""
    return "" if name == UNNAMED else f"In the experiment '{name}': "


def _owners(table: MeasuredTable, names: list[str]) -> list[str]:
    """The name of each row's experiment."""
    if not len(table):
        raise InputError("There are no rows.")
    if names == [UNNAMED]:
        if len(set(table.labels or ())) > 1:
            notices.warn(
                f"The column '{EXPERIMENT}' names several experiments, but the case has none. So "
                "all rows are compared with the same run. Add an [[experiment]] for each name."
            )
        return names * len(table)
    if table.labels is None:
        if len(names) > 1:
            raise InputError(
                f"There are several experiments, so the data need a column '{EXPERIMENT}' with "
                f"one of these names in each row: {', '.join(names)}."
            )
        return names * len(table)
    meant = {label: _name_meant(label, names) for label in set(table.labels)}
    for row, label in enumerate(table.labels, 1):
        if meant[label] not in names:
            fault = f"the unknown experiment '{label}'" if label else "no experiment"
            raise InputError(f"Row {row} names {fault}. {validation.suggestion(label, names)}")
    return [meant[label] for label in table.labels]


def _name_meant(label: str, names: list[str]) -> str:
    """The name that a label stands for, in any letter case, or as a number such as 1.0 for 1."""
    alike = [name for name in names if is_like(label, name) or label == f"{name}.0"]
    return label if label in names or len(alike) != 1 else alike[0]


def _require_deviations_for_all_or_none(all_data: Sequence[Measurements]) -> None:
    """Refuse a mixture, in which the weights of the values would have no common scale."""
    if all(np.isnan(data.deviations).all() for data in all_data):
        return
    for data in all_data:
        is_valid = np.isfinite(data.deviations) & (data.deviations > 0)
        if not is_valid.all():
            row, title = data.rows[is_valid.argmin()], data.titles[is_valid.argmin()]
            raise InputError(
                f"Row {row + 1} has a value of '{title}', but no positive '{title}_sd'. Give a "
                "standard deviation for every value, or for none."
            )
