"""Observers that fill a table."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...base.parallel import collective
from ..files import csv_files
from .observer import ObservedRun, Observer


class TableObserver(Observer):
    """Rows in memory on all ranks, and in `name`.csv if the run has a directory."""

    def __init__(self, scene: ObservedRun, columns: Sequence[str]) -> None:
        self._comm, directory = scene.discretization.basis.comm, scene.output.directory
        self._stored = directory is not None
        writes = self._stored and self._comm.rank == 0
        self.path = Path(directory or "", f"{self.name}.csv") if writes else None
        self.columns = csv_files.distinct(columns)
        self.rows: list[Sequence[float]] = []
        self._padding: list[float] = []

    def open(self) -> None:
        with collective(self._comm):
            if self.path:
                csv_files.write_csv(self.path, self.columns, self.rows)

    def add(self, *rows: Sequence[float]) -> None:
        rows = tuple([[*row, *self._padding] for row in rows])
        self.rows += rows
        if self._stored:
            with collective(self._comm):
                if self.path:
                    csv_files.append_rows(self.path, rows)

    def restore(self, columns: list[str], rows: list[Sequence[float]]) -> None:
        """Go on from an earlier run. Columns that only one of the two has are NaN in the other."""
        dropped = [name for name in columns if name not in self.columns]
        self.columns, self._padding = self.columns + dropped, [math.nan] * len(dropped)
        places = [columns.index(name) if name in columns else None for name in self.columns]
        self.rows = [[math.nan if k is None else row[k] for k in places] for row in rows]

    def as_columns(self, count: int) -> dict[str, np.ndarray]:
        values = np.array(self.rows[:count], dtype=float).reshape(-1, len(self.columns))
        return dict(zip(self.columns, values.T, strict=True))
