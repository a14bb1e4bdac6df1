"""The user's table of measurements, as it was written: its columns, and each row's experiment."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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

type MeasuredData = str | PathLike[str] | Mapping[str, ArrayLike]
"""A table of measurements: the path of a CSV file, or its columns by their titles."""

EXPERIMENT = "experiment"
"""The title of the column that says to which experiment a row belongs."""


@dataclass(frozen=True)
class MeasuredTable:
    """A table of measurements.

    columns: those that hold numbers, by their titles, with NaN for gaps.
    labels: the entries of the column of experiments, if there is one.
    """

    columns: dict[str, np.ndarray]
    labels: list[str] | None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def read_measured_table(data: MeasuredData, titles: list[str], comm: MPI.Comm) -> MeasuredTable:
    """Read a table whose columns of numbers may have these `titles`. All ranks call it together."""
    has_labels = EXPERIMENT not in titles  # A species or an integral may have taken the name.
    known = [*titles, EXPERIMENT] if has_labels else titles
    if isinstance(data, Mapping):
        written = data
    else:
        written = on_root(comm, lambda: _read_columns(Path(data), known, has_labels=has_labels))

    columns: dict[str, np.ndarray] = {}
    for written_title, entries in written.items():
        title = _title_meant(written_title, known)
        validation.one_of("column", title, known)
        if title in columns:
            raise InputError(f"Two columns stand for '{title}'.")
        try:
            kind = str if has_labels and title == EXPERIMENT else float
            columns[title] = np.array(entries, dtype=kind).ravel()
        except (TypeError, ValueError):
            raise InputError(f"The column '{title}' must hold numbers.") from None
    if len({len(entries) for entries in columns.values()}) != 1:
        raise InputError("The columns must be of one length.")
    labels = columns.pop(EXPERIMENT).tolist() if has_labels and EXPERIMENT in columns else None
    if not columns:
        raise InputError("There is no column of numbers.")
    return MeasuredTable(columns, labels)


@contextmanager
def naming_the_file(data: MeasuredData) -> Iterator[None]:
    """Put the table's file, if it has one, in front of the message of the block's error."""
    if isinstance(data, Mapping):
        yield
        return
    try:
        yield
    except OSError as error:
        raise InputError(f"{data} cannot be read: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{data}: {error}") from None


def _read_columns(path: Path, known: list[str], *, has_labels: bool) -> dict[str, ArrayLike]:
    """Read the columns of a file by their titles, with NaN for gaps.

    Text under a title that is not `known` is a remark or a date, and is passed over.
    """
    sheet = Sheet(path, known=known)
    meant = {k: _title_meant(sheet.titles[k], known) for k in sheet.filled}
    used = [k for k, title in meant.items() if title in known or not sheet.is_text(k)]
    titles = [sheet.titles[k] for k in used]
    of_labels = [k for k in used if has_labels and meant[k] == EXPERIMENT]
    of_numbers = [k for k in used if k not in of_labels]
    if not of_numbers or not all(titles) or len(set(titles)) < len(titles):
        raise InputError("Each column needs a name of its own, in the line above the numbers.")
    numbers, lines = sheet.numbers(of_numbers, gaps=True)
    columns: dict[str, ArrayLike] = {sheet.titles[k]: sheet.texts(k, lines) for k in of_labels}
    return columns | {sheet.titles[k]: numbers[:, j] for j, k in enumerate(of_numbers)}


def _title_meant(title: str, known: list[str]) -> str:
    """The known title that this one stands for, if just one is like it, and else the title itself.

    A run's own files have a quote before a name that a spreadsheet would take for a formula.
    """
    alike = {name for name in known if is_like(title.lstrip("'"), name)}
    return title if title in known or len(alike) != 1 else alike.pop()
