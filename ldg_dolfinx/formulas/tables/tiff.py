"""Finding the one picture in a TIFF file, and decoding it."""

import io
import logging
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError
from .table import check_size

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

SEVERAL_FRAMES_MESSAGE = "It has several frames. Save one, or a .npy array of all."
TRANSPARENCY_MESSAGE = "It has transparent pixels, which have no value. Add a background."
_DAMAGE = re.compile(r"invalid (\w+ )*offset|corrupted|failed to read")
"""How tifffile logs that a page or a tag lies beyond the end of the file. It then skips it."""


@contextmanager
def picture(content: bytes, doubts: list[str]) -> Iterator["TiffPage"]:
    """Open the page of full size, beside any thumbnails, levels of a pyramid and masks.

    It raises if the file is damaged or has several pictures, and may add to the `doubts`.
    """
    from tifffile import TiffFile  # It is slow to import.

    with _logged() as log, TiffFile(io.BytesIO(content)) as file:
        pages = [page.aspage() for page in file.pages]
        pages += [inner.aspage() for page in pages for inner in page.pages or ()]
        if any(_DAMAGE.search(record.getMessage()) for record in log) or not pages:
            raise EOFError("a part of its directory is missing")
        images = [page for page in pages if not page.is_mask]
        main = max(images, key=lambda page: page.imagewidth * page.imagelength)
        others = [page for page in images if page is not main]
        if not all(_is_thumbnail(page, main) for page in others) or _has_slices(file, main):
            raise InputError(SEVERAL_FRAMES_MESSAGE)
        if any(_end_of_pixels(page) > len(content) for page in pages):
            raise EOFError("its pixels go on beyond the end of the file")
        check_size(main.imagewidth * main.imagelength)
        if any(page.is_mask and not samples(page).all() for page in pages):
            raise InputError(TRANSPARENCY_MESSAGE)
        if not all(page.is_reduced for page in others):
            doubts.append(
                f"has smaller pictures beside that of {main.imagewidth} × {main.imagelength} "
                "pixels. They are taken for thumbnails, and left out."
            )
        yield main


def samples(page: "TiffPage") -> np.ndarray:
    """Decode a page, as (row, column, sample).

    It raises ImportError if the codec is not installed, and NotImplementedError if there is none.
    """
    from tifffile import TIFF

    _require_codec(TIFF.DECOMPRESSORS, page.compression)
    _require_codec(TIFF.UNPREDICTORS, page.predictor)
    try:
        planes = page.asarray(squeeze=False)[:, 0]
    except (NotImplementedError, ImportError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
        raise ImportError(str(error), name="imagecodecs") from None
    return np.concatenate(list(planes), axis=-1)


def _require_codec(codecs: Mapping[int, object], code: int) -> None:
    """Look up a codec in one of tifffile's tables, and raise as `samples` does if that fails."""
    try:
        codecs[code]
    except KeyError as error:
        if "imagecodecs" not in str(error):
            raise NotImplementedError(error.args[0]) from None
        raise ImportError(error.args[0], name="imagecodecs") from None


def _end_of_pixels(page: "TiffPage") -> int:
    """The offset in the file at which the last of a page's data should end."""
    segments = zip(page.dataoffsets, page.databytecounts, strict=True)
    return max((offset + length for offset, length in segments), default=0)


def _is_thumbnail(page: "TiffPage", main: "TiffPage") -> bool:
    """Whether a page is a smaller copy of the main one.

    Not all programs mark one. It is then known by its proportions, to within a pixel.
    """
    scale = max(page.imagewidth / main.imagewidth, page.imagelength / main.imagelength)
    misfit = max(
        scale * main.imagewidth - page.imagewidth, scale * main.imagelength - page.imagelength
    )
    return page.is_reduced or (scale < 1 and misfit <= 1)


def _has_slices(file: "TiffFile", main: "TiffPage") -> bool:
    """Whether the main page is only the first slice of a stack.

    ImageJ, MetaMorph and others write a page for the first slice alone, and just count the rest.
    """
    imagej = file.imagej_metadata or {}
    counts = [imagej.get(key, 1) for key in ("images", "slices", "frames")]
    if file.is_stk:
        counts.append(main.tags["UIC2tag"].count)
    for shaped in file.shaped_metadata or ():
        counts.append(math.prod(shaped["shape"]) // main.size)
    return max(main.imagedepth, *counts) > 1


@contextmanager
def _logged() -> Iterator[list[logging.LogRecord]]:
    """Collect what tifffile logs within the block, and keep it from being printed."""
    records: list[logging.LogRecord] = []

    def collect(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield records
    finally:
        logger.removeFilter(collect)
