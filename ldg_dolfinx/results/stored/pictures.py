"""All the pictures of one run.

Matplotlib is slow to import, so the functions here import the modules that draw only when called.
"""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ...base.parallel import on_root
from ..files import files
from ..result import Columns
from .results import open_results
from .snapshots import StoredFields

_MOST_FRAMES = 60
_ANIMATION_MILLISECONDS = 3000
"""How long an animation lasts, unless its frames would be too short."""
_SHORTEST_FRAME_MILLISECONDS = 100


def plot(
    directory: str | PathLike[str],
    *,
    animation: bool = True,
    mesh: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[Path]:
    """Draw the fields, the tables and an animation in a folder of results, on rank 0.

    All ranks call it together, and get the paths of the pictures. With `mesh`, the cells are drawn
    too.
    """
    return on_root(comm, lambda: _draw(Path(directory), animation, mesh))


def _draw(directory: Path, animation: bool, mesh: bool) -> list[Path]:
    from ..plots import measurements

    fields = StoredFields(directory)
    results = open_results(directory)
    steady = results.summary["steady"]

    diagnostics_path = directory / "diagnostics.png"
    _draw_diagnostics(
        results.history, [*results.species, *results.surface_species], diagnostics_path
    )

    fields_path = directory / "fields.png"
    results.plot(fields_path, mesh=mesh)

    table_paths = measurements.draw(directory)
    if not animation:
        return [diagnostics_path, fields_path, *table_paths]

    animation_path = directory / "animation.gif"
    _draw_animation(fields, animation_path, steady=steady, mesh=mesh)
    return [diagnostics_path, fields_path, animation_path, *table_paths]


def _draw_animation(fields: StoredFields, path: Path, *, steady: bool, mesh: bool) -> None:
    """Write a GIF of the output times, or of an even choice of them."""
    from ..plots import densities
    from ..plots.figures import with_one_palette

    last = len(fields.times) - 1
    indices = np.unique(np.linspace(0, last, _MOST_FRAMES).round().astype(int)).tolist()
    pictures = densities.at_times(fields, indices, steady=steady, mesh=mesh)
    first, *others = with_one_palette(pictures)
    duration = max(_SHORTEST_FRAME_MILLISECONDS, _ANIMATION_MILLISECONDS // len(indices))
    with files.writing(path), files.replacing(path) as draft:
        first.save(
            draft,
            "gif",
            save_all=True,
            append_images=others,
            duration=duration,
            loop=0,
            optimize=False,
        )


def _draw_diagnostics(history: Columns, species: list[str], path: Path) -> None:
    """Draw the columns of history.csv over the time, in six panels."""
    from ..plots.figures import figure, literal

    t = history["t"]
    with figure(path, columns=3, rows=2) as grid:
        entropy, dissipation, steps, mass, extremes, iterations = grid
        for axes in grid:
            axes.locator_params(axis="x", nbins=6)
            axes.set_xlabel("t")

        entropy.plot(t, history["entropy"])
        entropy.set_title("entropy")

        # These belong to steps, so the row of t = 0 is left out.
        by_column = {"dissipation": dissipation, "dt": steps, "newton_iterations": iterations}
        for column, axes in by_column.items():
            values = history[column][1:]
            axes.plot(t[1:], values, ".-")
            axes.set_title(column.replace("_", " "))
            if axes is not iterations and (values > 0).any():
                axes.set_yscale("log")
        iterations.locator_params(axis="y", integer=True)

        for name in species:
            (line,) = mass.plot(t, history[f"mass_{name}"])
            extremes.plot(t, history[f"min_{name}"], color=line.get_color())
            extremes.plot(t, history[f"max_{name}"], color=line.get_color())
        mass.legend(mass.lines, map(literal, species))
        mass.set_title("mass")
        extremes.set_title("minimum and maximum")
