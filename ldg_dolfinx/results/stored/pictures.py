"""All the pictures of one run."""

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


def plot(
    directory: str | PathLike[str],
    *,
    animation: bool = True,
    mesh: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[Path]:
    """Draw the fields, the tables and an animation in a folder of results, on rank 0.

    With `mesh`, the cells are drawn too.
    """
    return on_root(comm, lambda: _draw(Path(directory), animation, mesh))


def _draw(directory: Path, animation: bool, mesh: bool) -> list[Path]:
    from ..plots import densities as fields  # Matplotlib is slow to import
    from ..plots import measurements

    stored, results = StoredFields(directory), open_results(directory)
    paths = [directory / name for name in ("diagnostics.png", "fields.png", "animation.gif")]
    _diagnostics(results.history, stored.species, paths[0])
    last, steady = len(stored.times) - 1, results.summary["steady"]
    picture = fields.overview(stored, steady=steady, mesh=mesh)
    with files.writing(paths[1]):
        picture.save(paths[1])
    measured = measurements.draw(directory)
    if not animation:
        return paths[:2] + measured
    indices = np.unique(np.linspace(0, last, _MOST_FRAMES).round().astype(int)).tolist()
    first, *others = fields.moments(stored, indices, steady=steady, mesh=mesh)
    with files.writing(paths[2]):
        duration = max(100, 3000 // len(indices))
        first.save(paths[2], save_all=True, append_images=others, duration=duration, loop=0)
    return paths + measured


def _diagnostics(history: Columns, species: list[str], path: Path) -> None:
    from ..plots.figures import figure, literal

    t = history["t"]
    with figure(path, 3, 2) as (entropy, dissipation, steps, mass, extremes, iterations):
        for axes in entropy.figure.axes:
            axes.locator_params(axis="x", nbins=6)
        entropy.plot(t, history["entropy"])
        for axes, name in (
            (dissipation, "dissipation"),
            (steps, "dt"),
            (iterations, "newton_iterations"),
        ):
            axes.plot(t[1:], history[name][1:], ".-")
            axes.set(xlabel="t", title=name.replace("_", " "))
            if axes is not iterations and (history[name][1:] > 0).any():
                axes.set_yscale("log")
        iterations.locator_params(axis="y", integer=True)
        for name in species:
            (line,) = mass.plot(t, history[f"mass_{name}"])
            low, high = history[f"min_{name}"], history[f"max_{name}"]
            extremes.plot(t, low, t, high, color=line.get_color())
        mass.legend(mass.lines, map(literal, species))
        for axes, title in (
            (entropy, "entropy"),
            (mass, "mass"),
            (extremes, "minimum and maximum"),
        ):
            axes.set(xlabel="t", title=title)
