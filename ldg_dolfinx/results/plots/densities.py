"""Pictures of the densities: curves in 1D, colour maps in 2D, three slices in 3D."""

import io
import math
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
from .figures import figure, literal
from .ranges import Range, ranges
from .slices import THINNEST, Slices

_COLUMNS = 4


def overview(frames: Frames, *, steady: bool, mesh: bool = False) -> Image.Image:
    """The last time, or in 1D the course of the run. A `steady` state has no time of its own."""
    last = len(frames.times) - 1
    if frames.dimension > 1 or not curves.has_course(frames) or (steady and last == 1):
        return moments(frames, [last], steady=steady, mesh=mesh)[0]
    image = io.BytesIO()
    curves.draw_course(image, frames, ranges(frames, list(range(last + 1))), mesh=mesh)
    return Image.open(image).convert("RGB")


def moments(frames: Frames, indices: list[int], *, steady: bool, mesh: bool) -> list[Image.Image]:
    """One picture for each of these times, all with the same axes and colours."""
    limits, pictures = ranges(frames, indices), []
    with closing(Slices(frames, mesh=mesh)) if frames.dimension == 3 else nullcontext() as slices:
        for index in indices:
            ended = steady and index == len(frames.times) - 1
            title, image = (
                "steady state" if ended else f"t = {frames.times[index]:.4g}",
                io.BytesIO(),
            )
            if frames.dimension == 1:
                curves.draw_moment(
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
    """A panel for each name, and another for each that needs a logarithmic scale."""
    shown = [(j, Normalize(*own.linear)) for j, own in enumerate(limits)]
    shown += [(j, LogNorm(*own.orders, clip=True)) for j, own in enumerate(limits) if own.orders]
    rows, values = math.ceil(len(shown) / _COLUMNS), frames.values(index)
    with figure(target, math.ceil(len(shown) / rows), rows) as panels:
        for axes, (j, norm) in zip(panels, shown, strict=False):
            shares = np.where(np.isnan(values[j]), np.nan, norm(np.nan_to_num(values[j])))
            if slices:
                axes.imshow(slices(shares))
                axes.set(xticks=[], yticks=[], frame_on=False, xlabel=slices.caption)
            else:
                _draw_map(axes, frames, shares, mesh=mesh)
            axes.set_title(f"{literal(frames.names[j])}, {title}")
            axes.figure.colorbar(ScalarMappable(norm), ax=axes, shrink=0.9)
        for axes in panels[len(shown) :]:
            axes.remove()


def _draw_map(axes: Any, frames: Frames, shares: np.ndarray, *, mesh: bool) -> None:
    x, cells = frames.points[:, :2], frames.cells[~np.isnan(shares[frames.cells[:, 0]])]
    triangles = np.concatenate([cells[:, [0, k - 1, k]] for k in range(2, cells.shape[1])])
    given = Triangulation(x[:, 0], x[:, 1], triangles), np.nan_to_num(shares)
    axes.tripcolor(*given, shading="gouraud", vmin=0, vmax=1)
    if mesh:
        corners, along = basix.geometry(frames.cell), np.linspace(0, 1, frames.divisions + 1)
        for a, b in corners[np.array(basix.topology(frames.cell)[1])]:
            edges = x[frames.nodes(a + np.outer(along, b - a))]
            axes.add_collection(LineCollection(list(edges), colors="white", linewidths=0.3))
    (left, bottom), (right, top) = x.min(axis=0), x.max(axis=0)
    axes.set(xlabel="x", ylabel="y", xlim=(left, right), ylim=(bottom, top))
    axes.set_box_aspect(np.clip((top - bottom) / (right - left), THINNEST, 1 / THINNEST))
    axes.locator_params(nbins=5)
