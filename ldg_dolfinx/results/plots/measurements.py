"""Pictures of integrals.csv, fluxes.csv and variables.csv."""

from pathlib import Path

import numpy as np

from ..files.csv_files import read_columns
from .figures import charts, literal

_MANY_POINTS = 50
"""A curve with fewer points has a dot on each."""


def draw(directory: Path) -> list[Path]:
    """Draw each of these tables that has rows, and return the paths of the pictures."""
    paths = []
    for name in ("integrals", "fluxes", "variables"):
        table = directory / f"{name}.csv"
        columns = list(read_columns(table).items())
        _, times = columns[0]
        if len(times):
            path = table.with_suffix(".png")
            _draw_table(path, times, columns[1:], by_boundary=name == "fluxes")
            paths.append(path)
    return paths


def _draw_table(
    path: Path, times: np.ndarray, columns: list[tuple[str, np.ndarray]], *, by_boundary: bool
) -> None:
    """Draw each column over the time, in a panel of its own.

    With `by_boundary`, the first column has the number of a boundary, and each gets its own curve.
    """
    boundaries = np.zeros(len(times))
    if by_boundary:
        _, boundaries = columns[0]
        columns = columns[1:]
    with charts(path, len(columns)) as grid:
        for axes, (name, values) in zip(grid, columns, strict=True):
            for boundary in np.unique(boundaries):
                rows = boundaries == boundary
                style = ".-" if rows.sum() < _MANY_POINTS else "-"
                axes.plot(times[rows], values[rows], style, label=f"boundary {boundary:.0f}")
            title = f"rate of inflow of {literal(name)}" if by_boundary else literal(name)
            axes.set(xlabel="t", title=title)
            if by_boundary:
                axes.legend()
