"""What a scan records of each run, and the table of all."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...results.files.csv_files import distinct
from ...results.observers.kept_outputs import TOO_MANY_OUTPUTS_OPENING
from ...results.result import Columns, Result

FINISHED, FAILED = "finished", "failed"

type Point = tuple[float, ...]
"""The values of the scanned parameters in one run."""


class Row(NamedTuple):
    """The outcome of one run.

    message: why it has failed, or else its warnings.
    numbers: by the name of each of its tables, the last row by column. A failed run has none.
    """

    status: str
    message: str
    numbers: dict[str, dict[str, float]]


def row_of(result: Result) -> Row:
    """The row of a run that has finished."""
    numbers = {}
    for name in ("history", "integrals", "variables"):
        columns = getattr(result, name)
        numbers[name] = {
            title: float(values[-1])
            for title, values in columns.items()
            if len(values) and (title != "t" or name == "history")
        }
    warnings = [text for text in result.warnings if TOO_MANY_OUTPUTS_OPENING not in text]
    return Row(FINISHED, " ".join(warnings), numbers)


def quantities_of(rows: Mapping[Point, Row]) -> list[tuple[str, str]]:
    """The table and the column of each number that any run has."""
    pairs = [
        (table, title)
        for row in rows.values()
        for table, numbers in row.numbers.items()
        for title in numbers
    ]
    return list(dict.fromkeys(pairs))


def column_of(rows: Sequence[Row], table: str, title: str) -> np.ndarray:
    """One number of each of these runs, or NaN for those that lack it."""
    return np.array([row.numbers.get(table, {}).get(title, np.nan) for row in rows])


def as_table(parameters: Sequence[str], rows: Mapping[Point, Row]) -> Columns:
    """The columns of scan.csv. A name that is taken gets underscores, and `status` never does."""
    outcomes = list(rows.values())
    quantities = quantities_of(rows)
    titles = distinct(["status", "message", *parameters, *(title for _, title in quantities)])
    of_parameters, of_quantities = titles[2 : 2 + len(parameters)], titles[2 + len(parameters) :]

    points = np.reshape(list(rows), (len(rows), len(parameters)))
    columns = dict(zip(of_parameters, points.T, strict=True))
    columns["status"] = np.array([row.status for row in outcomes], dtype=str)
    for title, quantity in zip(of_quantities, quantities, strict=True):
        columns[title] = column_of(outcomes, *quantity)
    columns["message"] = np.array([row.message for row in outcomes], dtype=str)
    return columns
