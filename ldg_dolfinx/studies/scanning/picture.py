"""The picture of a scan: curves over one parameter, or maps over two."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...results.plots.figures import charts, literal
from ...results.plots.ranges import CONSTANT, ROOM_AROUND_CONSTANT, WIDE_RANGE
from .rows import FAILED, Point, Row, column_of, quantities_of

_MOST_PANELS = 12
_MOST_TICKS = 7
"""A map's axis names at most so many of its values."""
_OF_THE_METHOD = ("t", "dt", "order", "newton_iterations", "entropy", "dissipation")
"""The columns of history.csv that are left out, though `t` is drawn if the runs differ in it."""


def draw(axes: Mapping[str, list[float]], rows: Mapping[Point, Row], path: Path) -> None:
    """Draw a panel for each quantity. `rows` has all combinations, the last parameter fastest.

    With more than two parameters, the maps are of the first two, at the first value of the others.
    Nothing is drawn if all runs have failed.
    """
    outcomes = list(rows.values())
    quantities = _quantities_to_draw(rows)
    if not quantities:
        return
    varied = [name for name, values in axes.items() if len(values) > 1] or list(axes)[:1]
    shown, held = varied[:2], varied[2:]
    shape = [len(axes[name]) for name in shown]

    def on_grid(by_run: np.ndarray) -> np.ndarray:
        """Arrange values by the parameters that are shown, each in rising order."""
        return by_run.reshape(*shape, -1)[..., 0][np.ix_(*(np.argsort(axes[k]) for k in shown))]

    rising = {name: np.sort(axes[name]) for name in shown}
    has_failed = on_grid(np.array([row.status == FAILED for row in outcomes]))
    draw_panel = _draw_curve if len(shown) == 1 else _draw_map
    with charts(path, len(quantities)) as grid:
        for panel, (table, title) in zip(grid, quantities, strict=True):
            draw_panel(panel, rising, on_grid(column_of(outcomes, table, title)), has_failed)
            panel.set_title(literal(title))
        remarks = [f"{literal(name)} = {axes[name][0]:g}" for name in held]
        if has_failed.any():
            remarks.append("× marks a run that failed")
        if remarks:
            grid[0].figure.suptitle(", ".join(remarks))


def _quantities_to_draw(rows: Mapping[Point, Row]) -> list[tuple[str, str]]:
    """The user's own integrals and variables, and then the masses and the extremes."""
    quantities = quantities_of(rows)
    chosen = [(table, title) for table, title in quantities if table != "history"]
    ends = column_of(list(rows.values()), "history", "t")
    if len(set(ends[~np.isnan(ends)])) > 1:
        chosen.append(("history", "t"))
    for table, title in quantities:
        if table == "history" and title not in _OF_THE_METHOD:
            chosen.append((table, title))
    return chosen[:_MOST_PANELS]


def _draw_curve(
    panel: Any, axes: Mapping[str, np.ndarray], values: np.ndarray, has_failed: np.ndarray
) -> None:
    ((name, x),) = axes.items()
    panel.plot(x, values, "o-", ms=4)
    at_bottom = np.full(has_failed.sum(), 0.04)
    panel.plot(x[has_failed], at_bottom, "C3x", transform=panel.get_xaxis_transform())
    panel.set(xlabel=literal(name), ylim=_range_if_constant(values))
    if 0 < WIDE_RANGE * x[0] < x[-1] and not np.allclose(np.diff(x), x[1] - x[0], atol=0):
        panel.set_xscale("log")


def _draw_map(
    panel: Any, axes: Mapping[str, np.ndarray], values: np.ndarray, has_failed: np.ndarray
) -> None:
    """Draw a tile of the same size for each run, however the values are spaced."""
    low, high = _range_if_constant(values)
    tiles = panel.imshow(values.T, origin="lower", aspect="auto", vmin=low, vmax=high)
    panel.plot(*np.nonzero(has_failed), "C3x")
    for axis, (name, along) in zip((panel.xaxis, panel.yaxis), axes.items(), strict=True):
        ticks = np.arange(0, len(along), np.ceil(len(along) / _MOST_TICKS), dtype=int)
        axis.set_ticks(ticks, [f"{value:.4g}" for value in along[ticks]])
        axis.set_label_text(literal(name))
    panel.figure.colorbar(tiles, ax=panel)


def _range_if_constant(values: np.ndarray) -> tuple[float | None, float | None]:
    """A range around values that differ by round-off, lest that fill the panel. Else it is open."""
    finite = values[np.isfinite(values)]
    size = np.abs(finite).max(initial=0)
    if not size or np.ptp(finite) > CONSTANT * size:
        return None, None
    return finite[0] - ROOM_AROUND_CONSTANT * size, finite[0] + ROOM_AROUND_CONSTANT * size
