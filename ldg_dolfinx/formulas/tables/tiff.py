"""Finding the one picture in a TIFF file, and decoding it."""

import io
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError
from .table import check_size

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

SEVERAL = "It has several frames. Save one, or a .npy array of all."
TRANSPARENT = "It has transparent pixels, which have no value. Add a background."
_DAMAGE = re.compile(r"invalid (\w+ )*offset|corrupted|failed to read")
"""How tifffile logs that a page or a tag lies beyond the end of the file. It then skips it."""


@contextmanager
def picture(content: bytes, doubts: list[str]) -> Iterator["TiffPage"]:
    """The page of full size, beside any thumbnails, levels of a pyramid and masks."""
    from tifffile import TiffFile  # slow to import

    with _logged() as log, TiffFile(io.BytesIO(content)) as file:
        pages = [page.aspage() for page in file.pages]
        pages += [inner.aspage() for page in pages for inner in page.pages or ()]
        if any(_DAMAGE.search(record.getMessage()) for record in log) or not pages:
            raise EOFError("a part of its directory is missing")
        images = [page for page in pages if not page.is_mask]
        main = max(images, key=lambda page: page.imagewidth * page.imagelength)
        others = [page for page in images if page is not main]
        if not all(_is_thumbnail(page, main) for page in others) or _has_slices(file, main):
            raise InputError(SEVERAL)
        for page in pages:
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends, default=0) > len(content):
                raise EOFError("its pixels go on beyond the end of the file")
        check_size(main.imagewidth * main.imagelength)
        if any(page.is_mask and not samples(page).all() for page in pages):
            raise InputError(TRANSPARENT)
        if not all(page.is_reduced for page in others):
            doubts.append(
                f"has smaller pictures beside that of {main.imagewidth} × {main.imagelength} "
                "pixels. They are taken for thumbnails, and left out."
            )
        yield main


def samples(page: "TiffPage") -> np.ndarray:
    """As (row, column, sample). It raises ImportError if the codec is not installed."""
    from tifffile import TIFF

    for code, codecs in (
        (page.compression, TIFF.DECOMPRESSORS),
        (page.predictor, TIFF.UNPREDICTORS),
    ):
        try:
            codecs[code]
        except KeyError as error:
            if "imagecodecs" not in str(error):
                raise NotImplementedError(error.args[0]) from None
            raise ImportError(error.args[0], name="imagecodecs") from None
    try:
        planes = page.asarray(squeeze=False)[:, 0]
    except (NotImplementedError, ImportError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
        raise ImportError(str(error), name="imagecodecs") from None
    return np.concatenate(list(planes), axis=-1)


def _is_thumbnail(page: "TiffPage", main: "TiffPage") -> bool:
    """Not all programs mark one. It is then known by its proportions, to within a pixel."""
    scale = max(page.imagewidth / main.imagewidth, page.imagelength / main.imagelength)
    misfit = max(
        scale * main.imagewidth - page.imagewidth, scale * main.imagelength - page.imagelength
    )
    return page.is_reduced or (scale < 1 and misfit <= 1)


def _has_slices(file: "TiffFile", main: "TiffPage") -> bool:
    """ImageJ, MetaMorph and others describe only the first slice of a stack, and count the rest."""
    imagej = file.imagej_metadata or {}
    counts = [imagej.get(key, 1) for key in ("images", "slices", "frames")]
    if file.is_stk:
        counts.append(main.tags["UIC2tag"].count)
    for shaped in file.shaped_metadata or ():
        counts.append(math.prod(shaped["shape"]) // main.size)
    return max(main.imagedepth, *counts) > 1


@contextmanager
def _logged() -> Iterator[list[logging.LogRecord]]:
    """Collect what tifffile would print."""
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
