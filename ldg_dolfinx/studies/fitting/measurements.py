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

type Data = str | PathLike[str] | Mapping[str, ArrayLike]

_PLACES = ("t", "x", "y", "z", "boundary")


@dataclass(frozen=True)
class Measurements:
    """One entry for each value. Its `kind` is the table of a result that has its `name`.

    `places` has the coordinates of a probe, or the number of a boundary.
    """

    kinds: np.ndarray
    names: np.ndarray
    times: np.ndarray
    places: np.ndarray
    values: np.ndarray

    @property
    def coordinates(self) -> np.ndarray:
        return np.c_[self.times, self.places]

    def abscissa(self, chosen: np.ndarray) -> int:
        """Which of the `coordinates` takes the most values among these."""
        probed = (self.kinds[chosen] == "probes").all()
        return int(
            np.argmax([len(np.unique(c)) for c in self.coordinates[chosen].T[: 4 if probed else 1]])
        )

    def densely(self, count: int, *, steady: bool) -> "Measurements":
        """With so many more times, without values, for each quantity that is a curve in time."""
        rows, times = list(range(len(self.times))), self.times.tolist()
        keys = list(zip(self.kinds, self.names, map(tuple, self.places), strict=True))
        for (kind, name, _), row in {} if steady else dict(zip(keys, rows, strict=True)).items():
            if self.abscissa((self.kinds == kind) & (self.names == name)) == 0:
                later = np.linspace(0, self.times.max(), count + 1)[int(kind == "fluxes") :]
                rows, times = rows + [row] * len(later), times + later.tolist()
        return Measurements(
            self.kinds[rows],
            self.names[rows],
            np.array(times),
            self.places[rows],
            np.zeros(len(rows)),
        )


def measurements(
    data: Data, problem: Problem, integrals: Collection[str], end: float | None, comm: MPI.Comm
) -> Measurements:
    """Without a column `t`, all are taken at the `end`. With none, they are of the steady state."""
    if isinstance(data, Mapping):
        return _sorted_out(data, problem, integrals, end)
    try:
        columns = on_root(comm, lambda: _columns(Path(data), _titles(problem, integrals)))
        return _sorted_out(columns, problem, integrals, end)
    except OSError as error:
        raise InputError(f"{data} cannot be read: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{data}: {error}") from None


def _titles(problem: Problem, integrals: Collection[str]) -> list[str]:
    return distinct([*_PLACES, *_quantities(problem, integrals)])


def _quantities(problem: Problem, integrals: Collection[str]) -> list[str]:
    variables = [one.name for one in problem.variables]
    return list(dict.fromkeys([*problem.names, *integrals, *variables]))


def _columns(path: Path, known: list[str]) -> dict[str, np.ndarray]:
    """Text under an unknown title is a remark, or a date."""
    sheet = Sheet(path, known=known)
    used = [
        k for k in sheet.filled if _meant(sheet.titles[k], known) in known or not sheet.is_text(k)
    ]
    titles = [sheet.titles[k] for k in used]
    if not titles or not all(titles) or len(set(titles)) < len(titles):
        raise InputError("Each column needs a name of its own, in the line above the numbers.")
    return dict(zip(titles, sheet.numbers(used, gaps=True)[0].T, strict=True))


def _meant(title: str, known: list[str]) -> str:
    """A run's own files have a quote before a name that a spreadsheet would take for a formula."""
    alike = {name for name in known if is_like(title.lstrip("'"), name)}
    return title if title in known or len(alike) != 1 else alike.pop()


def _places(
    columns: Mapping[str, np.ndarray],
    meanings: Mapping[str, str],
    problem: Problem,
    integrals: Collection[str],
) -> list[str]:
    """The columns that say when and where. `meanings` has the quantities' names by their titles.

    A quantity with the name of such a column has a title of its own, but may go by its name too.
    """
    if set(columns) <= {"t", *integrals}:  # integrals have no place
        return ["t"] if "t" in columns else []
    places = [key for key in _PLACES if key in columns]
    untitled = [name for title, name in meanings.items() if title not in columns]
    if "boundary" in places and "boundary" in untitled:
        numbers = columns["boundary"][~np.isnan(columns["boundary"])]
        entries = np.arange(1, len(problem.boundaries) + 1)
        if len(places) == len(columns) or not np.isin(numbers, entries).all():
            places.remove("boundary")
    return places


def _sorted_out(
    given: Mapping[str, ArrayLike], problem: Problem, integrals: Collection[str], end: float | None
) -> Measurements:
    known, columns = _titles(problem, integrals), {}
    for title, values in given.items():
        name = _meant(title, known)
        validation.one_of("column", name, known)
        if name in columns:
            raise InputError(f"Two columns stand for '{name}'.")
        try:
            columns[name] = np.array(values, dtype=float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"The column '{name}' must hold numbers.") from None
    if len({len(values) for values in columns.values()}) != 1:
        raise InputError("The columns must be of one length.")
    count, nothing = len(next(iter(columns.values()))), np.nan
    meanings = dict(zip(known[len(_PLACES) :], _quantities(problem, integrals), strict=True))
    places = {key: columns.pop(key) for key in _places(columns, meanings, problem, integrals)}
    columns = {meanings.get(title, title): values for title, values in columns.items()}
    t, x, y, z, boundary = (
        places.get(key, np.full(count, default))
        for key, default in zip(_PLACES, (end or 1, 0, 0, 0, nothing), strict=True)
    )
    placed = {"x", "y", "z"} & set(places)

    parts = []
    for name, values in columns.items():
        for row in np.flatnonzero(~np.isnan(values)):
            if name in problem.model.species and not np.isnan(boundary[row]):
                kind, place = "fluxes", [boundary[row], 0, 0]
                if boundary[row] not in range(1, len(problem.boundaries) + 1) or not t[row]:
                    raise InputError(
                        f"Row {row + 1} needs a time after 0, and one of the boundaries 1 to "
                        f"{len(problem.boundaries)}."
                    )
            elif any(name == variable.name for variable in problem.variables):
                kind, place = "variables", [0, 0, 0]
            elif name in integrals and not (placed and name in problem.names):
                kind, place = "integrals", [0, 0, 0]
            else:
                kind, place = "probes", [x[row], *np.nan_to_num([y[row], z[row]])]
            if not (t[row] >= 0 and np.isfinite([t[row], *place, values[row]]).all()):
                raise InputError(
                    f"Row {row + 1} has a value of '{name}', but no valid time or place."
                )
            parts.append((kind, name, t[row] if end else float(t[row] > 0), place, values[row]))
    if not any(time for _, _, time, _, _ in parts):
        raise InputError(
            "There is no value after t = 0 of a species, a field, an integral or a variable."
        )
    return Measurements(*map(np.array, zip(*parts, strict=True)))
