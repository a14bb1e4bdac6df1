"""Pictures of 1D runs."""

from typing import Any, BinaryIO

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize

from ..files.frames import Frames
from .figures import figure, literal
from .ranges import Range

_MOST_CURVES = 6
_MOST_ROWS = 6
"""With more species and fields, only the last time is drawn."""
_MAP = 200, 600
"""The most times, and the places, in a map over x and t."""


def draw_moment(
    target: BinaryIO,
    frames: Frames,
    index: int,
    ranges: list[Range],
    title: str,
    *,
    mesh: bool,
    animated: bool,
) -> None:
    """All species in one panel, again on a logarithmic axis if any needs it, and each field."""
    N, names, order = len(frames.species), frames.names, _order(frames)
    groups = [(range(N), False), *[(range(N), True)] * any(own.orders for own in ranges)]
    groups += [(range(j, j + 1), False) for j in range(N, len(names))]
    values = frames.values(index)[:, order]
    place = "upper right" if animated else "best"  # it must not jump from frame to frame
    with figure(target, len(groups)) as panels:
        for axes, (group, logarithmic) in zip(panels, groups, strict=True):
            lines = axes.plot(frames.points[order, 0], values[list(group)].T)
            axes.legend(lines, [literal(names[j]) for j in group], loc=place, ncols=1 + N // 9)
            _finish(axes, frames, [ranges[j] for j in group], title, logarithmic, mesh)


def has_course(frames: Frames) -> bool:
    return len(frames.times) > 1 and len(frames.names) <= _MOST_ROWS


def draw_course(target: BinaryIO, frames: Frames, ranges: list[Range], *, mesh: bool) -> None:
    """For each name a few times, the same on a logarithmic axis, and a map if there are more."""
    order, times = _order(frames), np.array(frames.times)
    x, shown = frames.points[order, 0], _evenly(len(times), _MOST_CURVES)
    curves = np.array([frames.values(k)[:, order] for k in shown])
    colours = colormaps["viridis"](np.linspace(0.88, 0, len(shown)))
    scales = [False, True][: 1 + any(own.orders for own in ranges)]
    mapped = len(times) > _MOST_CURVES
    columns = len(scales) + mapped
    if mapped:
        rows, places = _evenly(len(times), _MAP[0]), np.linspace(x[0], x[-1], _MAP[1])
        maps = np.array([[np.interp(places, x, v[order]) for v in frames.values(k)] for k in rows])
    shape = (columns, len(ranges)) if columns > 1 else (min(len(ranges), 3), -(-len(ranges) // 3))
    with figure(target, *shape) as panels:
        for j, (name, own) in enumerate(zip(map(literal, frames.names), ranges, strict=True)):
            row = panels[j * columns : (j + 1) * columns]
            for axes, logarithmic in zip(row, scales, strict=False):
                if logarithmic and not own.orders:
                    axes.remove()
                    continue
                for k, values, colour in zip(shown, curves[:, j], colours, strict=True):
                    axes.plot(x, values, color=colour, label=f"t = {times[k]:.4g}")
                _finish(axes, frames, [own], name, logarithmic, mesh)
            if mapped:
                norm = Normalize(*own.linear)
                picture = row[-1].pcolormesh(places, times[rows], maps[:, j], norm=norm)
                row[-1].set(xlabel="x", ylabel="t", title=name, ylim=times[[0, -1]])
                row[-1].figure.colorbar(picture)
        panels[0].legend(fontsize="small")
        for axes in panels[len(ranges) * columns :]:
            axes.remove()


def _evenly(count: int, most: int) -> list[int]:
    """The first, the last, and others at one stride."""
    return [*range(0, count - 1, -(-(count - 1) // (most - 1))), count - 1]


def _order(frames: Frames) -> np.ndarray:
    """Of the points, from left to right."""
    pieces = frames.cells[np.argsort(frames.points[frames.cells, 0].sum(axis=1))]
    return np.take_along_axis(pieces, frames.points[pieces, 0].argsort(axis=1), axis=1).ravel()


def _finish(
    axes: Any, frames: Frames, ranges: list[Range], title: str, logarithmic: bool, mesh: bool
) -> None:
    ends = np.array([own.linear for own in ranges])
    margin = 0.04 * np.ptp(ends)
    axes.set(xlabel="x", title=title, ylim=(ends.min() - margin, ends.max() + margin))
    if logarithmic:
        least = min(own.orders[0] for own in ranges if own.orders)
        axes.set_ylim(least / 2, 2 * ends.max())
        axes.set_yscale("log")
    if mesh:
        faces = np.unique(frames.points[frames.nodes(np.array([[0.0], [1.0]])), 0])
        axes.vlines(faces, 0, 0.035, "grey", lw=0.6, transform=axes.get_xaxis_transform())
