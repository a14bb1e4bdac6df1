"""history.csv, balance.csv and probes.csv."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..stepping.state import SUPPLIERS, State
from . import files

NAMES = ("history", "balance", "probes")
_RATES = ("diffusion", "penalty", "regularization", "work", "boundary_work")


class Table:
    """Rows in memory, and in a file if there is a `path`. The file only ever holds whole rows."""

    def __init__(self, columns: Sequence[str], path: Path | None) -> None:
        self.columns, self.path = list(columns), path
        self.rows: list[Sequence[float]] = []

    def start(self) -> None:
        """Write the file anew, with the rows so far."""
        if self.path is not None:
            write_csv(self.path, self.columns, self.rows)

    def append(self, rows: Sequence[Sequence[float]]) -> None:
        self.rows += rows
        if self.path is None:
            return
        with files.writing(self.path), self.path.open("ab", buffering=0) as file:
            start, text = file.tell(), _as_csv(rows).encode()
            try:
                while text:
                    text = text[file.write(text) :]
            except OSError:
                file.truncate(start)
                raise

    def sync(self) -> None:
        if self.path is not None and self.rows:
            with files.writing(self.path), self.path.open("ab") as file:
                os.fsync(file.fileno())

    def as_columns(self, count: int) -> dict[str, np.ndarray]:
        values = np.array(self.rows[:count], dtype=float).reshape(-1, len(self.columns))
        return dict(zip(self.columns, values.T, strict=True))


def make_tables(species: Sequence[str], directory: Path | None) -> dict[str, Table]:
    history = ["t", "dt", "order", "newton_iterations", "entropy", "dissipation"]
    columns = [
        history + [f"{kind}_{name}" for name in species for kind in ("mass", "min", "max")],
        ["t", *_RATES, *(f"{kind}_{name}" for name in species for kind in SUPPLIERS)],
        ["t", "x", "y", "z", *species],
    ]
    return {
        name: Table(header, directory and directory / f"{name}.csv")
        for name, header in zip(NAMES, columns, strict=True)
    }


def history_row(state: State) -> list[float]:
    by_species = np.stack([state.mass, state.lowest, state.highest], axis=1).ravel().tolist()
    step = [float(state.time), float(state.dt), state.order, state.iterations]
    return [*step, state.entropy, state.dissipation, *by_species]


def balance_row(state: State) -> list[float]:
    supplied = state.supplied.copy()
    supplied[SUPPLIERS.index("regularized")] += state.floor_mass
    rates = [getattr(state, name) for name in _RATES]
    return [float(state.time), *rates, *supplied.T.ravel().tolist()]


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # A leading quote keeps a spreadsheet from running a species' name as a formula.
    names = [f"'{name}" if name[0] in "=+-@" else name for name in columns]
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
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
    return header, rows


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
