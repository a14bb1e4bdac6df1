"""Matplotlib figures that go straight to a file."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from matplotlib.figure import Figure

from ..output import files


@contextmanager
def figure(target: Path | BinaryIO, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
    """Yield a list of axes, and save them as PNG."""
    canvas = Figure(figsize=(4.8 * columns, 3.8 * rows), layout="constrained")
    yield list(canvas.subplots(rows, columns, squeeze=False).flat)
    image = io.BytesIO()
    canvas.savefig(image, format="png", dpi=110)
    if isinstance(target, Path):
        with files.writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(image.getvalue())
    else:
        target.write(image.getvalue())


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")
