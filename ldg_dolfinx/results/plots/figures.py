"""Matplotlib figures that go straight to a file."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure

from ..files import files

_PANEL_WIDTH, _PANEL_HEIGHT = 4.8, 3.8
"""In inches."""
_DOTS_PER_INCH = 110


@contextmanager
def figure(target: Path | BinaryIO, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
    """Yield the axes of a grid of panels, row by row, and then save the figure as PNG."""
    image = io.BytesIO()
    with rc_context({"font.family": _families()}):
        size = (_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
        canvas = Figure(figsize=size, layout="constrained")
        yield list(canvas.subplots(rows, columns, squeeze=False).flat)
        canvas.savefig(image, format="png", dpi=_DOTS_PER_INCH)
    if isinstance(target, Path):
        with files.writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(image.getvalue())
    else:
        target.write(image.getvalue())


@contextmanager
def panels(target: Path | BinaryIO, count: int, columns: int) -> Iterator[list[Any]]:
    """As `figure`, for `count` panels in so many columns. The last row may have gaps."""
    with figure(target, columns, math.ceil(count / columns)) as grid:
        for axes in grid[count:]:
            axes.remove()
        yield grid[:count]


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
