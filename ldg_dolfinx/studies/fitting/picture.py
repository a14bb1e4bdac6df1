"""The picture of a fit over its data."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...results.plots.figures import figure, literal
from .measurements import Measurements

_MOST_COLUMNS = 3
"""The most panels side by side."""
_MOST_LABELS = 8
"""A panel with more curves gets no legend."""


def draw(data: Measurements, curves: Measurements, fitted: np.ndarray, path: Path) -> None:
    """Draw a panel for each measured quantity, over the time or, for profiles, over a coordinate.

    `fitted` has the predictions for the times and places of the `curves`. Call it on one rank.
    """
    quantities = list(dict.fromkeys(zip(data.kinds, data.names, strict=True)))
    rows = math.ceil(len(quantities) / _MOST_COLUMNS)
    columns = math.ceil(len(quantities) / rows)
    with figure(path, columns, rows) as panels:
        for axes, (kind, name) in zip(panels, quantities, strict=False):
            _draw_quantity(axes, kind, name, data, curves, fitted)
        for axes in panels[len(quantities) :]:
            axes.remove()


def _draw_quantity(
    axes: Any, kind: str, name: str, data: Measurements, curves: Measurements, fitted: np.ndarray
) -> None:
    """Draw one quantity's data as dots, and its fit as lines.

    The values that agree in all coordinates but the abscissa make up a series, in one colour.
    """
    in_data, in_curves = data.of_quantity(kind, name), curves.of_quantity(kind, name)
    abscissa = data.abscissa(in_data)
    keys_of_data = np.delete(data.coordinates, abscissa, axis=1)
    keys_of_curves = np.delete(curves.coordinates, abscissa, axis=1)
    titles = np.delete(["t", "boundary" if kind == "fluxes" else "x", "y", "z"], abscissa)
    series = np.unique(keys_of_data[in_data], axis=0)
    varies = np.ptp(series, axis=0) > 0
    for k, key in enumerate(series):
        line = in_curves & (keys_of_curves == key).all(axis=1)
        along_line = curves.coordinates[line, abscissa]
        order = np.argsort(along_line)
        marker = "_" if len(along_line) == 1 else ""
        axes.plot(along_line[order], fitted[line][order], f"C{k}", marker=marker)

        dots = in_data & (keys_of_data == key).all(axis=1)
        named = zip(titles[varies], key[varies], strict=True)
        label = ", ".join(f"{title} = {value:.4g}" for title, value in named)
        axes.plot(data.coordinates[dots, abscissa], data.values[dots], f"C{k}o", ms=4, label=label)
    heading = f"rate of inflow of {literal(name)}" if kind == "fluxes" else literal(name)
    axes.set(xlabel="txyz"[abscissa], title=heading)
    if 1 < len(series) <= _MOST_LABELS:
        axes.legend(fontsize="small")
