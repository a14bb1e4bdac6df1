"""Matplotlib figures that go straight to a file."""

import io
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..files import files

_PANEL_WIDTH, _PANEL_HEIGHT = 4.8, 3.8
"""In inches."""
_DOTS_PER_INCH = 110
_MOST_CHARTS_IN_A_ROW = 3


@contextmanager
def figure(target: Path | BinaryIO, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
    """Yield the axes of a grid of panels, row by row, and then save the figure as PNG."""
    with panels(target, columns * rows, columns) as grid:
        yield grid


@contextmanager
def panels(target: Path | BinaryIO, count: int, columns: int) -> Iterator[list[Any]]:
    """As `figure`, for `count` panels in so many columns. The last row may have gaps."""
    image = io.BytesIO()
    with unsaved_panels(count, columns) as grid:
        canvas = grid[0].figure
        yield grid
        canvas.savefig(image, format="png")
    if isinstance(target, Path):
        files.make_folder(target.parent)
        files.write_bytes(target, image.getvalue())
    else:
        target.write(image.getvalue())


def charts(path: Path, count: int) -> AbstractContextManager[list[Any]]:
    """As `panels`, with a panel for each of `count` quantities, in rows of about equal length."""
    return panels(path, count, balanced_columns(count, _MOST_CHARTS_IN_A_ROW))


@contextmanager
def unsaved_panels(count: int, columns: int) -> Iterator[list[Any]]:
    """Yield the axes of `count` panels in so many columns. Render them within the block."""
    rows = math.ceil(count / columns)
    # Labels such as 0.00002 would overlap, so small numbers share a power of ten.
    limits = (-4, 6)
    with rc_context(
        {"font.family": _families(), "savefig.dpi": "figure", "axes.formatter.limits": limits}
    ):
        size = (_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
        canvas = Figure(figsize=size, dpi=_DOTS_PER_INCH, layout="constrained")
        grid = list(canvas.subplots(rows, columns, squeeze=False).flat)
        for axes in grid[count:]:
            axes.remove()
        yield grid[:count]


def film(grid: list[Any], show: Callable[[int], None], indices: list[int]) -> list[Image.Image]:
    """Render the panels after `show` has given them the data and the title of each index.

    The layout, the axes and the colour bars take most of the time, so they are drawn only once.
    """
    show(indices[-1])
    changing = []
    for axes in grid:
        changing += [*axes.images, *axes.collections, *axes.lines, *axes.spines.values()]
        changing += [artist for artist in (axes.get_legend(), axes.title) if artist]
    for artist in changing:
        artist.set_animated(True)
    canvas = FigureCanvasAgg(grid[0].figure)
    canvas.draw()
    background = canvas.copy_from_bbox(canvas.figure.bbox)
    pictures = []
    for index in indices:
        if len(indices) > 1:
            show(index)
        canvas.restore_region(background)
        for artist in changing:
            canvas.figure.draw_artist(artist)
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return pictures


def stacked(upper: Image.Image, lower: Image.Image) -> Image.Image:
    """One picture above the other, centred on white."""
    width = max(upper.width, lower.width)
    picture = Image.new("RGB", (width, upper.height + lower.height), "white")
    picture.paste(upper, ((width - upper.width) // 2, 0))
    picture.paste(lower, ((width - lower.width) // 2, upper.height))
    return picture


def with_one_palette(pictures: list[Image.Image]) -> list[Image.Image]:
    """Reduce the frames of a film to the 256 colours of a GIF, which are chosen only once."""
    samples = np.array([np.asarray(pictures[k]) for k in (0, len(pictures) // 2, -1)])
    colours = np.unique(samples.reshape(-1, 3) @ [2**16, 2**8, 1])
    # Each colour counts once, so that a large flat area does not take those of the colour bar.
    swatch = np.column_stack([colours // 2**16, colours // 2**8 % 2**8, colours % 2**8])
    palette = Image.fromarray(swatch.astype(np.uint8)[None]).quantize(254)
    palette.putpalette([*(palette.getpalette() or []), 0, 0, 0, 255, 255, 255])
    return [picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures]


def balanced_columns(count: int, most_columns: int) -> int:
    """The fewest columns that hold `count` panels in as few rows as `most_columns` do."""
    rows = math.ceil(count / most_columns)
    return math.ceil(count / rows)


def literal(text: str) -> str:
    """A user's text in a form that Matplotlib draws as it is, and does not read as a formula.

    A character that no font has is shown by its code point, since it would be drawn as a box.
    """
    shown = (c if _can_draw(c) else f"<U+{ord(c):04X}>" for c in text)
    return "".join(shown).replace("$", r"\$")


def _can_draw(character: str) -> bool:
    return any(font_manager.get_font(font).get_char_index(ord(character)) for font in _fonts())


@cache
def _fonts() -> list[str]:
    """The files of Matplotlib's font, and of one for Chinese, Japanese and Korean if that loads."""
    fonts = [str(font_manager.findfont("DejaVu Sans"))]
    with suppress(ImportError, OSError, RuntimeError):  # FreeType raises the last of these.
        from noto_cjk_sans_otc import FONT_PATH

        font_manager.fontManager.addfont(str(FONT_PATH))
        fonts.append(str(FONT_PATH))
    return fonts


def _families() -> list[str]:
    return [font_manager.get_font(font).family_name for font in _fonts()]
