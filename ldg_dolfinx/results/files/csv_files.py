"""Writing the CSV files of results, and reading them back."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...base.errors import InputError
from . import files

_FORMULA = re.compile("'*[=+@-]")
"""The start of a name that a spreadsheet would run, or of such a name with quotes before it."""


def distinct(names: Sequence[str]) -> list[str]:
    """A name that an earlier column has gets underscores, until no other column has it."""
    found: list[str] = []
    for name in names:
        if name in found:
            while name in found or name in names:
                name += "_"
        found.append(name)
    return found


def append_rows(path: Path, rows: Iterable[Sequence[float]]) -> None:
    """The file only ever holds whole rows."""
    with files.writing(path), path.open("ab", buffering=0) as file:
        start, text = file.tell(), _as_csv(rows).encode()
        try:
            while text:
                text = text[file.write(text) :]
        except OSError:
            file.truncate(start)
            raise


def sync(path: Path) -> None:
    with files.writing(path), path.open("ab") as file:
        os.fsync(file.fileno())


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # A leading quote keeps a spreadsheet from running a species' name as a formula.
    names = [f"'{name}" if _FORMULA.match(name) else name for name in columns]
    files.make_folder(path.parent)
    files.write_text(path, _as_csv([names, *rows]))


def read_rows(path: Path, count: int | None = None) -> tuple[list[str], list[Sequence[float]]]:
    """The header and the first `count` rows, or all whole ones."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        header, *lines = csv.reader(text[: text.rfind("\n") + 1].splitlines())
        rows: list[Sequence[float]] = [
            [int(entry) if entry.isdigit() else float(entry) for entry in line]
            for line in lines[:count]
        ]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    if len(rows) < (count or 0) or any(len(row) != len(header) for row in rows):
        raise InputError(f"{path} lacks rows or columns that the run had written.")
    names = [name.removeprefix("'") if _FORMULA.match(name) else name for name in header]
    return distinct(names), rows  # files of earlier releases may have a name twice


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """The columns of one of a run's tables. One that it did not write has no rows."""
    header, rows = read_rows(path) if path.exists() else (["t"], [])
    values = np.array(rows, dtype=float).reshape(-1, len(header))
    return dict(zip(header, values.T, strict=True))


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
