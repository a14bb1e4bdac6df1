"""Measured values, and what in a run they are compared with."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ...base import validation
from ...base.errors import InputError
from ...base.parallel import on_root
from ...formulas.tables.spreadsheet import Sheet, is_like
from ...physics.problem import Problem
from ...results.files.csv_files import distinct

type MeasuredData = str | PathLike[str] | Mapping[str, ArrayLike]
"""A table of measurements: the path of a CSV file, or its columns by their titles."""

_PLACES = ("t", "x", "y", "z", "boundary")
"""The titles of the columns that say when and where a value was measured."""


@dataclass(frozen=True)
class Measurements:
    """Measured values. Each array has one entry for each.

    kinds: "probes", "fluxes", "integrals" or "variables", which is the table of a result that has
        the quantity of that name.
    times: for a steady state, 1 stands for any time after 0.
    places: as (value, 3), the coordinates of a probe, or the number of a boundary and two zeros.
    """

    kinds: np.ndarray
    names: np.ndarray
    times: np.ndarray
    places: np.ndarray
    values: np.ndarray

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
        )


def measurements(
    data: MeasuredData,
    problem: Problem,
    integrals: Collection[str],
    end: float | None,
    comm: MPI.Comm,
) -> Measurements:
    """Read a table, and tell which quantity of the problem each of its values measures.

    Without a column `t`, all are taken at the `end`. If that is None, they are of the steady state.
    All ranks must call it together.
    """
    if isinstance(data, Mapping):
        return _from_columns(data, problem, integrals, end)
    try:
        columns = on_root(comm, lambda: _read_columns(Path(data), _titles(problem, integrals)))
        return _from_columns(columns, problem, integrals, end)
    except OSError as error:
        raise InputError(f"{data} cannot be read: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{data}: {error}") from None


def _quantities(problem: Problem, integrals: Collection[str]) -> list[str]:
    """The names of all that can be measured, each once."""
    variables = [variable.name for variable in problem.variables]
    return list(dict.fromkeys([*problem.names, *integrals, *variables]))


def _titles(problem: Problem, integrals: Collection[str]) -> list[str]:
    """The titles that a column may have: those of the places, and then one for each quantity."""
    return distinct([*_PLACES, *_quantities(problem, integrals)])


def _read_columns(path: Path, known: list[str]) -> dict[str, np.ndarray]:
    """Read the columns of a file by their titles, with NaN for gaps.

    Text under a title that is not `known` is a remark or a date, and is passed over.
    """
    sheet = Sheet(path, known=known)
    used = [
        k
        for k in sheet.filled
        if _title_meant(sheet.titles[k], known) in known or not sheet.is_text(k)
    ]
    titles = [sheet.titles[k] for k in used]
    if not titles or not all(titles) or len(set(titles)) < len(titles):
        raise InputError("Each column needs a name of its own, in the line above the numbers.")
    return dict(zip(titles, sheet.numbers(used, gaps=True)[0].T, strict=True))


def _title_meant(title: str, known: list[str]) -> str:
    """The known title that this one stands for, if just one is like it, and else the title itself.

    A run's own files have a quote before a name that a spreadsheet would take for a formula.
    """
    alike = {name for name in known if is_like(title.lstrip("'"), name)}
    return title if title in known or len(alike) != 1 else alike.pop()


def _checked_columns(table: Mapping[str, ArrayLike], known: list[str]) -> dict[str, np.ndarray]:
    """The columns as arrays of one length, each under the known title that it stands for."""
    columns = {}
    for written, values in table.items():
        title = _title_meant(written, known)
        validation.one_of("column", title, known)
        if title in columns:
            raise InputError(f"Two columns stand for '{title}'.")
        try:
            columns[title] = np.array(values, dtype=float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"The column '{title}' must hold numbers.") from None
    if len({len(values) for values in columns.values()}) != 1:
        raise InputError("The columns must be of one length.")
    return columns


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


def _from_columns(
    table: Mapping[str, ArrayLike], problem: Problem, integrals: Collection[str], end: float | None
) -> Measurements:
    """Make a measurement of each number in the columns of the quantities."""
    known = _titles(problem, integrals)
    columns = _checked_columns(table, known)
    rows = len(next(iter(columns.values())))
    names_by_title = dict(zip(known[len(_PLACES) :], _quantities(problem, integrals), strict=True))
    place_titles = _titles_of_places(columns, names_by_title, problem, integrals)
    places = {title: columns.pop(title) for title in place_titles}
    by_name = {names_by_title.get(title, title): values for title, values in columns.items()}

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
        if name in integrals and not (has_coordinates and name in problem.names):
            return "integrals", [0, 0, 0]
        return "probes", [x[row], *np.nan_to_num([y[row], z[row]])]

    entries = []  # each with its fields in the order of `Measurements`
    for name, values in by_name.items():
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            kind, place = kind_and_place(name, row)
            if not (t[row] >= 0 and np.isfinite([t[row], *place, values[row]]).all()):
                raise InputError(
                    f"Row {row + 1} has a value of '{name}', but no valid time or place."
                )
            time = t[row] if end else float(t[row] > 0)
            entries.append((kind, name, time, place, values[row]))
    if not any(time for _, _, time, _, _ in entries):
        raise InputError(
            "There is no value after t = 0 of a species, a field, an integral or a variable."
        )
    return Measurements(*map(np.array, zip(*entries, strict=True)))
