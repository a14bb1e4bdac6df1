"""Pictures of runs on a line or a curve."""

import io
import math
from typing import Any, BinaryIO

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from PIL import Image

from ..files.frames import Frames
from .abscissa import abscissa_of
from .figures import film, literal, panels, unsaved_panels
from .ranges import Range

_MOST_CURVES = 6
"""A panel shows at most so many times. A run with more also gets a map over x and t."""
_MOST_NAMES = 6
"""With more species and fields, only the last time is drawn."""
_MOST_COLUMNS = 3
"""The panels side by side, if each name has only one."""
_MOST_MAP_TIMES = 200
"""The most times in a map over x and t."""
_MAP_PLACES = 600
"""The places in such a map."""
_SPECIES_PER_LEGEND_COLUMN = 9
"""A legend gains a column for every so many species."""
_MARGIN = 0.04
"""The share of the range that is left free above and below the curves."""


def at_times(
    frames: Frames, titles: dict[int, str], ranges: list[Range], *, mesh: bool
) -> list[Image.Image]:
    """A picture for the index of each time in `titles`.

    It has all species in one panel, again on a logarithmic axis if need be, and each field.
    """
    species = list(range(len(frames.species)))
    # Each panel has the indices of its names, and whether it is logarithmic.
    contents = [(species, False)]
    if _any_logarithmic(ranges):
        contents.append((species, True))
    for field in range(len(species), len(frames.names)):
        contents.append(([field], False))

    order, x, faces, label = abscissa_of(frames)
    legend_place = "upper right" if len(titles) > 1 else "best"  # It must not jump about.
    legend_columns = 1 + len(species) // _SPECIES_PER_LEGEND_COLUMN
    with unsaved_panels(len(contents), len(contents)) as row:
        for axes, (shown, logarithmic) in zip(row, contents, strict=True):
            lines = axes.plot(x, np.ones((len(x), len(shown))))
            labels = [literal(frames.names[j]) for j in shown]
            axes.legend(lines, labels, loc=legend_place, ncols=legend_columns)
            _set_axes(axes, [ranges[j] for j in shown], label, "", logarithmic=logarithmic)
            if mesh:
                _mark_faces(axes, faces)

        def show(index: int) -> None:
            values = frames.values(index)[:, order]
            for axes, (shown, _) in zip(row, contents, strict=True):
                axes.title.set_text(titles[index])
                for line, j in zip(axes.lines, shown, strict=True):
                    line.set_ydata(values[j])

        return film(row, show, list(titles))


def can_draw_all_times(frames: Frames) -> bool:
    """Whether there are several times, and few enough names for `draw_all_times`."""
    return len(frames.times) > 1 and len(frames.names) <= _MOST_NAMES


def draw_all_times(target: BinaryIO, frames: Frames, ranges: list[Range], *, mesh: bool) -> None:
    """Draw the course of a run, in up to three panels for each name.

    They have the curves at a few times, the same on a logarithmic axis if the name needs one, and a
    map over x and t if there are more times.
    """
    order, x, faces, label = abscissa_of(frames)
    shown = _evenly_spread(len(frames.times), _MOST_CURVES)
    times = [f"t = {frames.times[k]:.4g}" for k in shown]
    colours = colormaps["viridis"](np.linspace(0.88, 0, len(shown)))
    curves = np.array([frames.values(k)[:, order] for k in shown])  # As (time, name, point).

    def draw_curves(axes: Any, j: int, *, logarithmic: bool) -> None:
        for values, colour, time in zip(curves[:, j], colours, times, strict=True):
            axes.plot(x, values, color=colour, label=time)
        _set_axes(axes, [ranges[j]], label, literal(frames.names[j]), logarithmic=logarithmic)
        if mesh:
            _mark_faces(axes, faces)

    has_logarithms = _any_logarithmic(ranges)
    has_maps = len(frames.times) > _MOST_CURVES
    if has_maps:
        map_times, map_places, maps = _maps(frames, order, x)
    per_name = 1 + int(has_logarithms) + int(has_maps)
    columns = per_name if per_name > 1 else min(len(ranges), _MOST_COLUMNS)
    with panels(target, per_name * len(ranges), columns) as grid:
        for j, limits in enumerate(ranges):
            row = grid[j * per_name : (j + 1) * per_name]
            draw_curves(row[0], j, logarithmic=False)
            if limits.logarithmic:
                draw_curves(row[1], j, logarithmic=True)
            elif has_logarithms:
                row[1].remove()
            if has_maps:
                axes = row[-1]
                norm = Normalize(*limits.linear)
                picture = axes.pcolormesh(map_places, map_times, maps[:, j], norm=norm)
                title = literal(frames.names[j])
                axes.set(xlabel=label, ylabel="t", title=title, ylim=map_times[[0, -1]])
                axes.figure.colorbar(picture)
        grid[0].legend(fontsize="small")


def points_over_time(frames: Frames, *, steady: bool) -> Image.Image:
    """Draw each species of a line's surfaces, which are points, over the output times."""
    firsts = np.arange(0, len(frames.points), len(frames.lattice))
    values = np.array([frames.values(k)[:, firsts] for k in range(len(frames.times))])
    times = ["start", "steady state"] if steady and len(values) == 2 else frames.times
    image = io.BytesIO()
    with panels(image, len(frames.names), min(len(frames.names), _MOST_COLUMNS)) as grid:
        for axes, name, by_point in zip(grid, frames.names, values.swapaxes(0, 1), strict=True):
            for x, course in zip(frames.points[firsts, 0], by_point.T, strict=True):
                if not np.isnan(course).all():
                    axes.plot(times, course, ".-", label=f"at x = {x:.4g}")
            axes.set(xlabel="t", title=literal(name))
            axes.legend(fontsize="small")
    return Image.open(image).convert("RGB")


def _maps(
    frames: Frames, order: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times and the places of the maps over x and t, and the values as (time, name, place)."""
    places = np.linspace(x[0], x[-1], _MAP_PLACES)
    indices = _evenly_spread(len(frames.times), _MOST_MAP_TIMES)
    values = [[np.interp(places, x, curve[order]) for curve in frames.values(k)] for k in indices]
    return np.array(frames.times)[indices], places, np.array(values)


def _any_logarithmic(ranges: list[Range]) -> bool:
    return any(limits.logarithmic for limits in ranges)


def _evenly_spread(count: int, limit: int) -> list[int]:
    """At most `limit` indices below `count`: the first, the last, and others at one stride."""
    stride = math.ceil((count - 1) / (limit - 1))
    return [*range(0, count - 1, stride), count - 1]


def _set_axes(axes: Any, ranges: list[Range], label: str, title: str, *, logarithmic: bool) -> None:
    """Label a panel, and make its vertical axis cover all these ranges."""
    ends = np.array([limits.linear for limits in ranges])
    margin = _MARGIN * np.ptp(ends)
    axes.set(xlabel=label, title=title, ylim=(ends.min() - margin, ends.max() + margin))
    if logarithmic:
        least = min(limits.logarithmic[0] for limits in ranges if limits.logarithmic)
        axes.set_ylim(least / 2, 2 * ends.max())
        axes.set_yscale("log")


def _mark_faces(axes: Any, faces: np.ndarray) -> None:
    """Put a tick on the x axis at both ends of each cell."""
    axes.vlines(faces, 0, 0.035, "grey", lw=0.6, transform=axes.get_xaxis_transform())
