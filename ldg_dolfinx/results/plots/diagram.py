"""The picture of steady branches."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .figures import literal, panels
from .ranges import CONSTANT, ROOM_AROUND_CONSTANT

_MARKERS = {"fold": "s", "branch": "o", "hopf": "^"}
_STABLE_WIDTH, _UNSTABLE_WIDTH = 2.2, 0.9
_MOST_COLUMNS = 4
"""The panels side by side, unless there are more species than this."""


def draw(
    points: dict[str, np.ndarray],
    special: dict[str, np.ndarray],
    species: Sequence[str],
    name: str,
    path: Path,
) -> None:
    """Draw each species' mass and maximum, and the other quantities that vary, over the parameter.

    Stable parts are thick.

    points, special: the columns of a `Diagram`'s tables.
    name: that of the parameter.
    """
    titles = {f"{kind}_{one}": f"{kind} of {one}" for kind in ("mass", "max") for one in species}
    # The table starts with "branch", "parameter" and "unstable", and has three columns per species.
    other_columns = list(points)[3 + 3 * len(species) :]
    varying = [column for column in other_columns if np.ptp(points[column])]
    shown = [*titles, *varying]
    across = max(len(species), min(len(shown), _MOST_COLUMNS) if varying else 2)

    with panels(path, len(shown), across) as grid:
        for axes, column in zip(grid, shown, strict=True):
            values = points[column]
            _draw_branches(axes, points, values)
            _mark_special_points(axes, points, special, values)
            if np.ptp(values) < CONSTANT * np.abs(values).max():
                ends = [(1 + sign * ROOM_AROUND_CONSTANT) * values[0] for sign in (-1, 1)]
                axes.set_ylim(sorted(ends))
            axes.set(xlabel=literal(name), title=literal(titles.get(column, column)))
            axes.locator_params(axis="x", nbins=6)
        grid[0].plot([], [], "k", lw=_STABLE_WIDTH, label="stable")
        grid[0].plot([], [], "k", lw=_UNSTABLE_WIDTH, label="unstable")
        grid[0].legend(fontsize="small")


def _draw_branches(axes: Any, points: dict[str, np.ndarray], values: np.ndarray) -> None:
    """Join each two successive points of a branch. The line is stable if both points are."""
    branches = points["branch"]
    for k in np.flatnonzero(np.diff(branches) == 0):
        pair = slice(k, k + 2)
        is_stable = not points["unstable"][pair].any()
        axes.plot(
            points["parameter"][pair],
            values[pair],
            f"C{branches[k] - 1}",
            lw=_STABLE_WIDTH if is_stable else _UNSTABLE_WIDTH,
            alpha=1 if is_stable else 0.7,
        )


def _mark_special_points(
    axes: Any, points: dict[str, np.ndarray], special: dict[str, np.ndarray], values: np.ndarray
) -> None:
    """Mark the folds and the bifurcations. Each of them is one of the `points` too."""
    parameter = points["parameter"]
    listed = list(zip(special["kind"], special["branch"], special["parameter"], strict=True))
    for kind, marker in _MARKERS.items():
        rows = [
            np.flatnonzero((points["branch"] == branch) & (parameter == value))[0]
            for its_kind, branch, value in listed
            if its_kind == kind
        ]
        if rows:
            axes.plot(parameter[rows], values[rows], f"k{marker}", mfc="w", ms=5, label=kind)
