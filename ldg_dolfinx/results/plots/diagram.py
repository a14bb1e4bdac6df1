"""The picture of steady branches."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .figures import figure, literal

_MARKERS = {"fold": "s", "branch": "o", "hopf": "^"}


def draw(
    points: dict[str, np.ndarray],
    special: dict[str, np.ndarray],
    species: Sequence[str],
    name: str,
    path: Path,
) -> None:
    """Each species' mass and maximum, and further columns that vary. Stable parts are thick."""
    columns = [f"{kind}_{key}" for kind in ("mass", "max") for key in species]
    titles = {column: column.replace("_", " of ", 1) for column in columns}
    columns += [key for key in list(points)[3 + 3 * len(species) :] if np.ptp(points[key])]
    parameter, numbers = points["parameter"], points["branch"]
    across = (
        max(len(species), min(len(columns), 4))
        if len(columns) > 2 * len(species)
        else max(len(species), 2)
    )
    with figure(path, across, -(-len(columns) // across)) as panels:
        for axes in panels[len(columns) :]:
            axes.remove()
        for axes, column in zip(panels, columns, strict=False):
            values = points[column]
            for k in np.flatnonzero(np.diff(numbers) == 0):
                stable, colour = not points["unstable"][k : k + 2].any(), f"C{numbers[k] - 1}"
                width, alpha = (2.2, 1) if stable else (0.9, 0.7)
                axes.plot(parameter[k : k + 2], values[k : k + 2], colour, lw=width, alpha=alpha)
            for kind, marker in _MARKERS.items():
                chosen = special["kind"] == kind if len(special["kind"]) else []
                rows = [
                    np.flatnonzero((numbers == number) & (parameter == value))[0]
                    for number, value in zip(
                        special["branch"][chosen], special["parameter"][chosen], strict=True
                    )
                ]
                if rows:
                    axes.plot(
                        parameter[rows], values[rows], f"k{marker}", mfc="w", ms=5, label=kind
                    )
            if np.ptp(values) < 1e-6 * np.abs(values).max():  # else round-off fills the panel
                axes.set_ylim(sorted([0.9 * values[0], 1.1 * values[0]]))
            axes.set(xlabel=literal(name), title=literal(titles.get(column, column)))
            axes.locator_params(axis="x", nbins=6)
        panels[0].plot([], [], "k", lw=2.2, label="stable")
        panels[0].plot([], [], "k", lw=0.9, label="unstable")
        panels[0].legend(fontsize="small")
