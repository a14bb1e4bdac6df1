"""The pictures of a fit: over its data, and of its profiles."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...results.plots.figures import charts, literal
from ...results.plots.ranges import WIDE_RANGE
from .measurements import Measurements
from .profiles import Profile

_MOST_LABELS = 8
"""A panel with more curves gets no legend."""


class Comparison(NamedTuple):
    """An experiment's data, and what is `fitted` for the times and places of the `curves`."""

    experiment: str
    data: Measurements
    curves: Measurements
    fitted: np.ndarray


def draw_fit(comparisons: Sequence[Comparison], path: Path) -> None:
    """Draw a panel for each experiment and quantity, over the time or over a coordinate."""
    contents = [
        (comparison, kind, name)
        for comparison in comparisons
        for kind, name in dict.fromkeys(
            zip(comparison.data.kinds, comparison.data.names, strict=True)
        )
    ]
    with charts(path, len(contents)) as grid:
        for axes, content in zip(grid, contents, strict=True):
            _draw_quantity(axes, *content)


def draw_profiles(profiles: Mapping[str, Profile], path: Path) -> None:
    """Draw a panel for each parameter, with its interval shaded."""
    with charts(path, len(profiles)) as grid:
        for axes, (name, profile) in zip(grid, profiles.items(), strict=True):
            first, last = profile.values[[0, -1]]
            axes.plot(profile.values, profile.excesses, "o-", ms=4)
            axes.axhline(profile.limit, color="C3", linestyle="--", label="95 % limit")
            axes.axvspan(*np.clip(profile.interval, first, last), color="C0", alpha=0.1)
            lowest = min(profile.excesses.min(), 0) - 0.05 * profile.limit
            axes.set(xlabel=literal(name), ylabel="rise of χ²", ylim=(lowest, 1.5 * profile.limit))
            if 0 < WIDE_RANGE * first < last:
                axes.set_xscale("log")
            else:
                axes.locator_params(axis="x", nbins=5)
        grid[0].legend(fontsize="small", loc="upper center")


def _draw_quantity(axes: Any, comparison: Comparison, kind: str, name: str) -> None:
    """Draw one quantity's data as dots, with any error bars, and its fit as lines.

    The values that agree in all coordinates but the abscissa make up a series, in one colour.
    """
    experiment, data, curves, fitted = comparison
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
        along_dots = data.coordinates[dots, abscissa]
        axes.plot(along_dots, data.values[dots], f"C{k}o", ms=4, label=label)
        if not np.isnan(data.deviations).all():
            axes.errorbar(
                along_dots, data.values[dots], data.deviations[dots], fmt="none", c=f"C{k}"
            )
    heading = f"rate of inflow of {literal(name)}" if kind == "fluxes" else literal(name)
    if experiment:
        heading = f"{literal(experiment)}: {heading}"
    axes.set(xlabel="txyz"[abscissa], title=heading)
    if 1 < len(series) <= _MOST_LABELS:
        axes.legend(fontsize="small")
