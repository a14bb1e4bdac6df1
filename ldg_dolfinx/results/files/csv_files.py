"""Writing the CSV files of results, and reading them back."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...base.errors import InputError
from . import files

_FORMULA = re.compile("'*[=+@-]")
"""The start of a name that a spreadsheet would run, or of such a name with quotes before it."""


def distinct(names: Sequence[str]) -> list[str]:
    """Make the names of columns distinct. A repeated one gains underscores until it is new."""
    columns: list[str] = []
    for name in names:
        if name in columns:
            while name in columns or name in names:
                name += "_"
        columns.append(name)
    return columns


def append_rows(path: Path, rows: Iterable[Sequence[float]]) -> None:
    """Add rows to a file. If that fails, it is cut back, so that it only holds whole rows."""
    with files.writing(path), path.open("ab", buffering=0) as file:
        old_length = file.tell()
        remaining = _as_csv(rows).encode()
        try:
            while remaining:
                written = file.write(remaining)
                remaining = remaining[written:]
        except OSError:
            file.truncate(old_length)
            raise


def sync(path: Path) -> None:
    """Wait until the rows that were appended are on the disk."""
    with files.writing(path), path.open("ab") as file:
        files.flush_to_disk(file)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Replace the file in one move by a header and these rows. It makes the folder if need be."""
    escaped = [[_escaped(cell) for cell in row] for row in (columns, *rows)]
    files.make_folder(path.parent)
    files.write_text(path, _as_csv(escaped))


def _escaped(cell: object) -> object:
    """Put a quote before a text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def read_rows(path: Path, count: int | None = None) -> tuple[list[str], list[Sequence[float]]]:
    """The header and the first `count` rows, or all whole ones."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        whole_lines = text[: text.rfind("\n") + 1]
        header, *lines = csv.reader(whole_lines.splitlines())
        rows: list[Sequence[float]] = [
            [int(entry) if entry.isdigit() else float(entry) for entry in line]
            for line in lines[:count]
        ]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    if len(rows) < (count or 0) or any(len(row) != len(header) for row in rows):
        raise InputError(f"{path} lacks rows or columns that the run had written.")
    names = [name.removeprefix("'") if _FORMULA.match(name) else name for name in header]
    return distinct(names), rows  # The files of earlier releases may have a name twice.


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """The columns of one of a run's tables. One that it did not write has no rows."""
    header, rows = read_rows(path) if path.exists() else (["t"], [])
    return as_columns(header, rows)


def as_columns(header: Sequence[str], rows: Sequence[Sequence[float]]) -> dict[str, np.ndarray]:
    """Turn rows into columns of floats, by name."""
    values = np.array(rows, dtype=float).reshape(-1, len(header))
    return dict(zip(header, values.T, strict=True))


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
