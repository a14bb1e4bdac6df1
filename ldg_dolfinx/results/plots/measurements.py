"""Pictures of integrals.csv, fluxes.csv and variables.csv."""

import math
from pathlib import Path

import numpy as np

from ..files.csv_files import read_columns
from .figures import figure, literal

_COLUMNS = 3


def draw(directory: Path) -> list[Path]:
    """A panel for each column. Empty tables get no picture."""
    paths = []
    for name in ("integrals", "fluxes", "variables"):
        table = directory / f"{name}.csv"
        columns = list(read_columns(table).items())
        if len(columns[0][1]):
            paths.append(table.with_suffix(".png"))
            _panels(paths[-1], columns, by_boundary=name == "fluxes")
    return paths


def _panels(path: Path, columns: list[tuple[str, np.ndarray]], *, by_boundary: bool) -> None:
    t, shown = columns[0][1], columns[1 + by_boundary :]
    groups = columns[1][1] if by_boundary else np.zeros(len(t))
    rows = math.ceil(len(shown) / _COLUMNS)
    with figure(path, math.ceil(len(shown) / rows), rows) as panels:
        for axes, (name, values) in zip(panels, shown, strict=False):
            for group in np.unique(groups):
                mine = groups == group
                style = ".-" if mine.sum() < 50 else "-"
                axes.plot(t[mine], values[mine], style, label=f"boundary {group:.0f}")
            axes.set(xlabel="t", title="rate of inflow of " * by_boundary + literal(name))
            if by_boundary:
                axes.legend()
        for axes in panels[len(shown) :]:
            axes.remove()
