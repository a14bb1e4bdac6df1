"""Pictures of the densities: graphs in 1D, colour maps in 2D, and renderings in 3D."""

import io
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from PIL import Image

from ..files.frames import Frames
from . import curves
from .figures import balanced_columns, film, literal, stacked, unsaved_panels
from .ranges import Range, ranges
from .raster import Raster
from .slices import PIXELS, THINNEST, Slices, SurfaceView

_MOST_COLUMNS = 4
_LONGEST_SIDE = 400
"""The pixels along the longer side of a 2D map, which is about what a panel has room for."""

type Painter = Callable[[np.ndarray], None]
"""It colours a panel by values at the points, which go from 0 to 1 along the colour bar."""


def overview(frames: Frames, *, steady: bool, mesh: bool = False) -> Image.Image:
    """A picture of the last time, or in 1D of the course of the run. Any surface is below it.

    steady: whether the last state is a steady one, which has no time of its own.
    mesh: whether to draw the cells too.
    """
    last = len(frames.times) - 1
    has_course = frames.dimension == 1 and curves.can_draw_all_times(frames)
    if has_course and not (steady and last == 1):
        image = io.BytesIO()
        curves.draw_all_times(image, frames, ranges(frames, list(range(last + 1))), mesh=mesh)
        picture = Image.open(image).convert("RGB")
    else:
        (picture,) = _of_one_grid(frames, [last], steady=steady, mesh=mesh)
    if frames.surface is None:
        return picture
    if frames.dimension == 1:
        return stacked(picture, curves.points_over_time(frames.surface, steady=steady))
    return stacked(picture, overview(frames.surface, steady=steady, mesh=mesh))


def at_times(frames: Frames, indices: list[int], *, steady: bool, mesh: bool) -> list[Image.Image]:
    """One picture for each of the times of these indices, all with the same axes and colours."""
    pictures = _of_one_grid(frames, indices, steady=steady, mesh=mesh)
    if frames.surface is None or frames.dimension == 1:
        return pictures
    below = _of_one_grid(frames.surface, indices, steady=steady, mesh=mesh)
    return list(map(stacked, pictures, below))


def _of_one_grid(
    frames: Frames, indices: list[int], *, steady: bool, mesh: bool
) -> list[Image.Image]:
    """As `at_times`, without the surface."""
    limits = ranges(frames, indices)
    titles = {index: f"t = {frames.times[index]:.4g}" for index in indices}
    last = len(frames.times) - 1
    if steady and last in titles:
        titles[last] = "steady state"
    if frames.dimension == 1:
        return curves.at_times(frames, titles, limits, mesh=mesh)
    if frames.space_dimension == 2:
        return _maps(frames, titles, limits, None, mesh=mesh)
    view = SurfaceView(frames, mesh=mesh) if frames.is_manifold else Slices(frames, mesh=mesh)
    with closing(view):
        return _maps(frames, titles, limits, view, mesh=mesh)


def _maps(
    frames: Frames,
    titles: dict[int, str],
    limits: list[Range],
    view: Slices | SurfaceView | None,
    *,
    mesh: bool,
) -> list[Image.Image]:
    """Draw a colour map for each name, and another for each that needs a logarithmic scale."""
    # Each panel has the index of its name, and the map from its values to the colour bar.
    contents = [(j, Normalize(*ends.linear)) for j, ends in enumerate(limits)]
    for j, ends in enumerate(limits):
        if ends.logarithmic:
            contents.append((j, LogNorm(*ends.logarithmic, clip=True)))

    is_absent = np.isnan(frames.values(max(titles)))
    with unsaved_panels(len(contents), balanced_columns(len(contents), _MOST_COLUMNS)) as grid:
        painters = []
        for axes, (j, norm) in zip(grid, contents, strict=True):
            if view:
                painters.append(_prepare_view(axes, view))
            else:
                painters.append(_prepare_plane(axes, frames, is_absent[j], mesh=mesh))
            axes.figure.colorbar(ScalarMappable(norm), ax=axes, shrink=0.9)

        def show(index: int) -> None:
            values = np.nan_to_num(frames.values(index))
            for axes, paint, (j, norm) in zip(grid, painters, contents, strict=True):
                paint(np.where(is_absent[j], np.nan, norm(values[j])))
                axes.title.set_text(f"{literal(frames.names[j])}, {titles[index]}")

        return film(grid, show, list(titles))


def _prepare_view(axes: Any, view: Slices | SurfaceView) -> Painter:
    image = axes.imshow(np.ones((*PIXELS[::-1], 3)))
    axes.set(xticks=[], yticks=[], xlabel=view.caption)
    axes.spines[:].set_visible(False)
    return lambda shares: image.set_data(view(shares))


def _prepare_plane(axes: Any, frames: Frames, is_absent: np.ndarray, *, mesh: bool) -> Painter:
    """Set up the panel of a 2D mesh. It stays blank where the species is absent."""
    x = frames.points[:, :2]
    pieces = frames.cells[~is_absent[frames.cells[:, 0]]]
    # Each piece is split into a fan of triangles around its first corner.
    triangles = np.concatenate([pieces[:, [0, k - 1, k]] for k in range(2, pieces.shape[1])])
    left, bottom = x.min(axis=0)
    right, top = x.max(axis=0)
    aspect = float(np.clip((top - bottom) / (right - left), THINNEST, 1 / THINNEST))
    width = _LONGEST_SIDE / max(aspect, 1)
    raster = Raster(x, triangles, (round(width), round(width * aspect)))
    image = axes.imshow(
        raster(np.zeros(len(x))),
        vmin=0,
        vmax=1,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="nearest",
        interpolation_stage="data",
    )
    if mesh:
        edges = list(frames.points[frames.edges(), :2])
        axes.add_collection(LineCollection(edges, colors="white", linewidths=0.3))
    axes.set(xlabel="x", ylabel="y", xlim=(left, right), ylim=(bottom, top))
    axes.set_box_aspect(aspect)
    axes.locator_params(nbins=5)
    return lambda shares: image.set_data(raster(shares).astype(np.float32))
