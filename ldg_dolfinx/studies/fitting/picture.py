"""The picture of a fit over its data."""

import math
from pathlib import Path

import numpy as np

from ...results.plots.figures import figure, literal
from .measurements import Measurements

_COLUMNS, _LABELS = 3, 8


def draw(data: Measurements, curves: Measurements, fitted: np.ndarray, path: Path) -> None:
    """A panel for each measured quantity, over the time or, for profiles, over a coordinate."""
    quantities = list(dict.fromkeys(zip(data.kinds, data.names, strict=True)))
    rows = math.ceil(len(quantities) / _COLUMNS)
    with figure(path, math.ceil(len(quantities) / rows), rows) as panels:
        for axes, (kind, name) in zip(panels, quantities, strict=False):
            mine, drawn = ((m.kinds == kind) & (m.names == name) for m in (data, curves))
            axis = data.abscissa(mine)
            keys = [np.delete(m.coordinates, axis, axis=1) for m in (data, curves)]
            series = np.unique(keys[0][mine], axis=0)
            labels = np.delete(["t", "boundary" if kind == "fluxes" else "x", "y", "z"], axis)
            varying = np.ptp(series, axis=0) > 0
            for k, key in enumerate(series):
                dots, line = (
                    chosen & (own == key).all(axis=1)
                    for chosen, own in zip((mine, drawn), keys, strict=True)
                )
                label = ", ".join(
                    f"{a} = {b:.4g}" for a, b in zip(labels[varying], key[varying], strict=True)
                )
                order = np.argsort(curves.coordinates[line, axis])
                axes.plot(
                    curves.coordinates[line, axis][order],
                    fitted[line][order],
                    f"C{k}",
                    marker="_" if line.sum() == 1 else "",
                )
                axes.plot(
                    data.coordinates[dots, axis], data.values[dots], f"C{k}o", ms=4, label=label
                )
            axes.set(
                xlabel="txyz"[axis],
                title="rate of inflow of " * bool(kind == "fluxes") + literal(name),
            )
            if 1 < len(series) <= _LABELS:
                axes.legend(fontsize="small")
        for axes in panels[len(quantities) :]:
            axes.remove()
