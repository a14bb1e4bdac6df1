"""Pictures of the densities: curves in 1D, colour maps in 2D, three slices in 3D."""

import io
from contextlib import closing, nullcontext
from typing import Any, BinaryIO

import basix
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.tri import Triangulation
from PIL import Image

from ..files.frames import Frames
from . import curves
from .figures import balanced_columns, literal, panels
from .ranges import Range, ranges
from .slices import THINNEST, Slices

_MOST_COLUMNS = 4


def overview(frames: Frames, *, steady: bool, mesh: bool = False) -> Image.Image:
    """A picture of the last time, or in 1D of the course of the run.

    steady: whether the last state is a steady one, which has no time of its own.
    mesh: whether to draw the cells too.
    """
    last = len(frames.times) - 1
    only_steady_state = steady and last == 1
    if frames.dimension > 1 or not curves.can_draw_all_times(frames) or only_steady_state:
        return at_times(frames, [last], steady=steady, mesh=mesh)[0]
    image = io.BytesIO()
    curves.draw_all_times(image, frames, ranges(frames, list(range(last + 1))), mesh=mesh)
    return Image.open(image).convert("RGB")


def at_times(frames: Frames, indices: list[int], *, steady: bool, mesh: bool) -> list[Image.Image]:
    """One picture for each of the times of these indices, all with the same axes and colours."""
    limits = ranges(frames, indices)
    pictures = []
    with closing(Slices(frames, mesh=mesh)) if frames.dimension == 3 else nullcontext() as slices:
        for index in indices:
            is_steady_state = steady and index == len(frames.times) - 1
            title = "steady state" if is_steady_state else f"t = {frames.times[index]:.4g}"
            image = io.BytesIO()
            if frames.dimension == 1:
                curves.draw_one_time(
                    image, frames, index, limits, title, mesh=mesh, animated=len(indices) > 1
                )
            else:
                _draw_maps(image, frames, index, limits, title, slices, mesh=mesh)
            pictures.append(Image.open(image).convert("RGB"))
    return pictures


def _draw_maps(
    target: BinaryIO,
    frames: Frames,
    index: int,
    limits: list[Range],
    title: str,
    slices: Slices | None,
    *,
    mesh: bool,
) -> None:
    """Draw a colour map for each name, and another for each that needs a logarithmic scale."""
    # Each panel has the index of its name, and the map from its values to the colour bar.
    contents = [(j, Normalize(*ends.linear)) for j, ends in enumerate(limits)]
    for j, ends in enumerate(limits):
        if ends.logarithmic:
            contents.append((j, LogNorm(*ends.logarithmic, clip=True)))

    values = frames.values(index)
    with panels(target, len(contents), balanced_columns(len(contents), _MOST_COLUMNS)) as grid:
        for axes, (j, norm) in zip(grid, contents, strict=True):
            shares = np.where(np.isnan(values[j]), np.nan, norm(np.nan_to_num(values[j])))
            if slices:
                axes.imshow(slices(shares))
                axes.set(xticks=[], yticks=[], frame_on=False, xlabel=slices.caption)
            else:
                _draw_plane(axes, frames, shares, mesh=mesh)
            axes.set_title(f"{literal(frames.names[j])}, {title}")
            axes.figure.colorbar(ScalarMappable(norm), ax=axes, shrink=0.9)


def _draw_plane(axes: Any, frames: Frames, shares: np.ndarray, *, mesh: bool) -> None:
    """Colour a 2D mesh by `shares`, which go from 0 to 1 along the colour bar. NaN stays blank."""
    x = frames.points[:, :2]
    pieces = frames.cells[~np.isnan(shares[frames.cells[:, 0]])]
    # Each piece is split into a fan of triangles around its first corner.
    triangles = np.concatenate([pieces[:, [0, k - 1, k]] for k in range(2, pieces.shape[1])])
    triangulation = Triangulation(x[:, 0], x[:, 1], triangles)
    axes.tripcolor(triangulation, np.nan_to_num(shares), shading="gouraud", vmin=0, vmax=1)
    if mesh:
        _draw_edges(axes, frames)
    left, bottom = x.min(axis=0)
    right, top = x.max(axis=0)
    axes.set(xlabel="x", ylabel="y", xlim=(left, right), ylim=(bottom, top))
    axes.set_box_aspect(np.clip((top - bottom) / (right - left), THINNEST, 1 / THINNEST))
    axes.locator_params(nbins=5)


def _draw_edges(axes: Any, frames: Frames) -> None:
    """Draw the cells' edges through the lattice's points, so that curved ones look curved."""
    corners = basix.geometry(frames.cell)
    edges = np.array(basix.topology(frames.cell)[1])
    steps = np.linspace(0, 1, frames.divisions + 1)
    for start, end in corners[edges]:
        lines = frames.points[frames.nodes(start + np.outer(steps, end - start)), :2]
        axes.add_collection(LineCollection(list(lines), colors="white", linewidths=0.3))
