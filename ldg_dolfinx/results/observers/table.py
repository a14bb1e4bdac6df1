"""Observers that fill a table."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...base.parallel import collective
from ..files import csv_files
from .observer import ObservedRun, Observer


class TableObserver(Observer):
    """An observer that keeps rows on all ranks, and in `name`.csv if the run has a directory.

    path: that file, on the rank that writes it. Elsewhere it is None.
    """

    def __init__(self, run: ObservedRun, columns: Sequence[str]) -> None:
        directory = run.output.directory
        self._comm = run.discretization.basis.comm
        self._has_file = directory is not None
        self.path: Path | None = None
        if directory is not None and self._comm.rank == 0:
            self.path = Path(directory, f"{self.name}.csv")
        self.columns = csv_files.distinct(columns)
        self.rows: list[Sequence[float]] = []
        self._padding: list[float] = []  # A NaN for each column that only an earlier run fills.

    def open(self) -> None:
        with collective(self._comm):
            if self.path:
                csv_files.write_csv(self.path, self.columns, self.rows)

    def add(self, *rows: Sequence[float]) -> None:
        """Append these rows. All ranks call it together, with the same rows."""
        padded = [[*row, *self._padding] for row in rows]
        self.rows += padded
        if self._has_file:
            with collective(self._comm):
                if self.path:
                    csv_files.append_rows(self.path, padded)

    def restore(self, columns: list[str], rows: list[Sequence[float]]) -> None:
        """Go on from an earlier run. Columns that only one of the two has are NaN in the other."""
        dropped = [name for name in columns if name not in self.columns]
        self.columns = self.columns + dropped
        self._padding = [math.nan] * len(dropped)
        places = [columns.index(name) if name in columns else None for name in self.columns]
        self.rows = [[math.nan if k is None else row[k] for k in places] for row in rows]

    def as_columns(self, count: int) -> dict[str, np.ndarray]:
        """The first `count` rows, as columns by name."""
        return csv_files.as_columns(self.columns, self.rows[:count])
