"""Measured values, and what in a run they are compared with."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ...base import validation
from ...base.errors import InputError
from ...physics.problem import Problem
from ...results.files.csv_files import distinct
from .table import MeasuredTable

_DEVIATION = "_sd"
"""The ending of the title of a column of standard deviations."""
_PLACES = ("t", "x", "y", "z", "boundary")
"""The titles of the columns that say when and where a value was measured."""


@dataclass(frozen=True)
class Measurements:
    """Measured values. Each array has one entry for each.

    kinds: "probes", "fluxes", "integrals" or "variables", which is the table of a result that has
        the quantity of that name.
    times: for a steady state, 1 stands for any time after 0.
    places: as (value, 3), the coordinates of a probe, or the number of a boundary and two zeros.
    deviations: the standard deviations, or NaN if they are not given.
    titles, rows: where in the user's table the values stand.
    """

    kinds: np.ndarray
    names: np.ndarray
    times: np.ndarray
    places: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    titles: np.ndarray
    rows: np.ndarray

    @property
    def coordinates(self) -> np.ndarray:
        """The time and the place, as (value, 4)."""
        return np.c_[self.times, self.places]

    @property
    def integral_names(self) -> list[str]:
        """The names of the integrals that were measured, each once."""
        return list(dict.fromkeys(self.names[self.kinds == "integrals"].tolist()))

    def of_quantity(self, kind: str, name: str) -> np.ndarray:
        """The mask of the values of one quantity."""
        return (self.kinds == kind) & (self.names == name)

    def abscissa(self, mask: np.ndarray) -> int:
        """Which of the `coordinates` to draw these values over.

        For probes it is the one that takes the most values. For all else it is 0, the time.
        """
        if not (self.kinds[mask] == "probes").all():
            return 0
        return int(np.argmax([len(np.unique(column)) for column in self.coordinates[mask].T]))

    def with_more_times(self, count: int, *, steady: bool) -> "Measurements":
        """The same times and places, and so many more times for each curve in time, to draw it.

        All values are 0.
        """
        rows, times = list(range(len(self.times))), self.times.tolist()
        if not steady:
            series = zip(self.kinds, self.names, map(tuple, self.places), strict=True)
            row_of_series = {key: row for row, key in enumerate(series)}
            even_times = np.linspace(0, self.times.max(), count + 1).tolist()
            for (kind, name, _), row in row_of_series.items():
                if self.abscissa(self.of_quantity(kind, name)) == 0:
                    # A run has no fluxes at t = 0.
                    more_times = even_times[1:] if kind == "fluxes" else even_times
                    rows += [row] * len(more_times)
                    times += more_times
        return Measurements(
            kinds=self.kinds[rows],
            names=self.names[rows],
            times=np.array(times),
            places=self.places[rows],
            values=np.zeros(len(rows)),
            deviations=self.deviations[rows],
            titles=self.titles[rows],
            rows=self.rows[rows],
        )


def _quantities(problem: Problem, integrals: Collection[str]) -> list[str]:
    """The names of all that can be measured, each once."""
    variables = [variable.name for variable in problem.variables]
    return list(dict.fromkeys([*problem.all_names, *integrals, *variables]))


def _titles(problem: Problem, integrals: Collection[str]) -> list[str]:
    """The titles of the places, and then one for each quantity."""
    return distinct([*_PLACES, *_quantities(problem, integrals)])


def column_titles(problem: Problem, integrals: Collection[str]) -> list[str]:
    """All titles that a column of numbers may have, with those of standard deviations."""
    titles = _titles(problem, integrals)
    return [*titles, *_titles_of_deviations(problem, integrals)]


def _titles_of_deviations(problem: Problem, integrals: Collection[str]) -> dict[str, str]:
    """By the title of each column of standard deviations, that of the values that it belongs to."""
    titles = _titles(problem, integrals)
    of_values = [*titles[len(_PLACES) :], *_quantities(problem, integrals)]
    return {title + _DEVIATION: title for title in of_values if title + _DEVIATION not in titles}


def _own_columns(
    table: MeasuredTable, problem: Problem, integrals: Collection[str], is_own: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The columns of places and values, and by the latter's titles those of standard deviations.

    They are NaN in the rows that are not this experiment's `own`.
    """
    known, of_deviations = _titles(problem, integrals), _titles_of_deviations(problem, integrals)
    columns, deviations = {}, {}
    for title, all_entries in table.columns.items():
        entries = np.where(is_own, all_entries, np.nan)
        if title in of_deviations:
            if of_deviations[title] not in table.columns:
                raise InputError(f"The column '{title}' needs a column '{of_deviations[title]}'.")
            deviations[of_deviations[title]] = entries
        elif title in known:
            columns[title] = entries
        elif not np.isnan(entries).all():  # Else it serves another experiment.
            validation.one_of("column", title, known)
    return columns, deviations


def _titles_of_places(
    columns: Mapping[str, np.ndarray],
    names_by_title: Mapping[str, str],
    problem: Problem,
    integrals: Collection[str],
) -> list[str]:
    """The titles of the columns that say when and where.

    A quantity with the name of such a column has a title of its own, but may go by its name too.
    """
    if set(columns) <= {"t", *integrals}:  # Integrals have no place.
        return ["t"] if "t" in columns else []
    titles = [title for title in _PLACES if title in columns]
    without_column = [name for title, name in names_by_title.items() if title not in columns]
    if "boundary" in titles and "boundary" in without_column:
        # It is the quantity if there is no other, or if its values are no boundaries' numbers.
        numbers = columns["boundary"][~np.isnan(columns["boundary"])]
        boundaries = np.arange(1, len(problem.boundaries) + 1)
        if len(titles) == len(columns) or not np.isin(numbers, boundaries).all():
            titles.remove("boundary")
    return titles


def measurements(
    table: MeasuredTable,
    problem: Problem,
    integrals: Collection[str],
    end: float | None,
    is_own: np.ndarray,
) -> Measurements:
    """Make a measurement of each number in the quantities' columns, in the rows that are its own.

    Without a column `t`, all are taken at the `end`. If that is None, they are of the steady state.
    """
    known = _titles(problem, integrals)
    columns, deviations = _own_columns(table, problem, integrals, is_own)
    rows = len(table)
    names_by_title = dict(zip(known[len(_PLACES) :], _quantities(problem, integrals), strict=True))
    place_titles = _titles_of_places(columns, names_by_title, problem, integrals)
    places = {title: columns.pop(title) for title in place_titles}

    t = places.get("t", np.full(rows, end or 1))
    x, y, z = (places.get(title, np.zeros(rows)) for title in "xyz")
    boundary = places.get("boundary", np.full(rows, np.nan))
    has_coordinates = any(title in places for title in "xyz")

    def kind_and_place(name: str, row: int) -> tuple[str, list[float]]:
        if name in problem.model.species and not np.isnan(boundary[row]):
            if boundary[row] not in range(1, len(problem.boundaries) + 1) or not t[row]:
                raise InputError(
                    f"Row {row + 1} needs a time after 0, and one of the boundaries 1 to "
                    f"{len(problem.boundaries)}."
                )
            return "fluxes", [boundary[row], 0, 0]
        if any(name == variable.name for variable in problem.variables):
            return "variables", [0, 0, 0]
        has_point_values = name in problem.all_names
        if name in integrals and not (has_coordinates and has_point_values):
            return "integrals", [0, 0, 0]
        return "probes", [x[row], *np.nan_to_num([y[row], z[row]])]

    entries = []  # each with its fields in the order of `Measurements`
    for title, values in columns.items():
        name = names_by_title.get(title, title)
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            kind, place = kind_and_place(name, row)
            if not (t[row] >= 0 and np.isfinite([t[row], *place, values[row]]).all()):
                raise InputError(
                    f"Row {row + 1} has a value of '{name}', but no valid time or place."
                )
            time = t[row] if end else float(t[row] > 0)
            deviation = deviations[title][row] if title in deviations else np.nan
            entries.append((kind, name, time, place, values[row], deviation, title, row))
    if not any(time for _, _, time, *_ in entries):
        raise InputError(
            "There is no value after t = 0 of a species, a field, an integral or a variable."
        )
    return Measurements(*map(np.array, zip(*entries, strict=True)))
