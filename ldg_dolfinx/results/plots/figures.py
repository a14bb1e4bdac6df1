"""Matplotlib figures that go straight to a file."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure

from ..files import files


@contextmanager
def figure(target: Path | BinaryIO, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
    """Yield a list of axes, and save them as PNG."""
    image = io.BytesIO()
    with rc_context({"font.family": _families()}):
        canvas = Figure(figsize=(4.8 * columns, 3.8 * rows), layout="constrained")
        yield list(canvas.subplots(rows, columns, squeeze=False).flat)
        canvas.savefig(image, format="png", dpi=110)
    if isinstance(target, Path):
        with files.writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(image.getvalue())
    else:
        target.write(image.getvalue())


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as a formula, and from drawing boxes."""
    shown = (c if any(_has(font, c) for font in _fonts()) else f"<U+{ord(c):04X}>" for c in text)
    return "".join(shown).replace("$", r"\$")


def _has(font: str, character: str) -> bool:
    return bool(font_manager.get_font(font).get_char_index(ord(character)))


@cache
def _fonts() -> list[str]:
    """Matplotlib's own, and one for Chinese, Japanese and Korean if that can be loaded."""
    fonts = [str(font_manager.findfont("DejaVu Sans"))]
    with suppress(ImportError, OSError, RuntimeError):  # FreeType raises the last
        from noto_cjk_sans_otc import FONT_PATH

        font_manager.fontManager.addfont(str(FONT_PATH))
        fonts.append(str(FONT_PATH))
    return fonts


def _families() -> list[str]:
    return [font_manager.get_font(font).family_name for font in _fonts()]
