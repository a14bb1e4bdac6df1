"""An image's brightness, from 0 for black to 1 for white.

Pillow cuts or rescales images of more than eight bits, and knows only some kinds of TIFF.
"""

import io
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import InputError, SetupError
from . import tiff
from .table import check_size
from .tiff import SEVERAL, TRANSPARENT

if TYPE_CHECKING:
    from tifffile import TiffPage

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".webp")
_LUMA = 0.299, 0.587, 0.114
"""Of red, green and blue, as in Pillow and ITU-R BT.601."""
_ORIENTATION = 274
_OPTIONAL_CODECS = {b"\xff\xd8": "jpg", b"RIFF": "webp"}
"""Those of Pillow, by the first bytes of a file. Without one, it calls the file unknown."""


def read_image(path: Path, doubts: list[str]) -> np.ndarray:
    """As [x, y], the way up that a viewer shows it. It may add to the `doubts`."""
    content = path.read_bytes()  # from a path, Pillow maps some turned TIFFs wrongly
    try:
        with warnings.catch_warnings(action="ignore"):
            is_tiff = content[:2] in (b"II", b"MM")
            grey = _of_tiff(content, doubts) if is_tiff else _by_pillow(content)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        package = (error.name or "imagecodecs").partition(".")[0].replace("PIL", "pillow")
        raise SetupError(
            f"To read {path}, install the package {package} with all its codecs: {error}."
        ) from None
    except NotImplementedError as error:
        raise InputError(f"Its encoding is not supported: {error}. Save it as PNG.") from None
    except Exception as error:  # each decoder has its own
        cause = "its format is not known" if "identify" in str(error) else error
        raise InputError(f"The image cannot be read, and may be cut short: {cause}.") from None
    return grey[::-1].T


def _by_pillow(content: bytes) -> np.ndarray:
    from PIL import Image, ImageOps, features

    for start, codec in _OPTIONAL_CODECS.items():
        if content.startswith(start) and not features.check(codec):
            raise ImportError(f"it was built without {codec}", name="pillow")
    with Image.open(io.BytesIO(content)) as stored:
        check_size(stored.width * stored.height)
        if getattr(stored, "n_frames", 1) > 1 and stored.format not in ("MPO", "TIFF"):
            raise InputError(SEVERAL)
        if stored.format == "PNG" and (content[24] == 16 or "transparency" in stored.info):
            from imagecodecs import png_decode

            samples = np.atleast_3d(png_decode(content))
            grey = _brightness(samples / np.iinfo(samples.dtype).max, samples.shape[2] % 2 == 0)
            if content[24] == 16:
                return _upright(grey, stored.getexif().get(_ORIENTATION, 1))
        image = ImageOps.exif_transpose(stored)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.array(image, dtype=float) / (1 if image.mode == "F" else 65535)
    return _brightness(np.array(image.convert("RGBA").convert("LA")) / 255, alpha=True)


def _of_tiff(content: bytes, doubts: list[str]) -> np.ndarray:
    """Pillow stands in for the colour spaces and the codecs that tifffile lacks."""
    with tiff.picture(content, doubts) as page:
        try:
            return _by_tifffile(page, doubts)
        except (ImportError, NotImplementedError):
            if page.dtype in (bool, np.uint8) and page.offset == page.parent.pages.first.offset:
                with suppress(OSError):
                    return _by_pillow(content)
            raise


def _by_tifffile(page: "TiffPage", doubts: list[str]) -> np.ndarray:
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

    bits, space = int(np.max(page.bitspersample)), page.photometric
    if space == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        space = PHOTOMETRIC.RGB  # the decoder converts it
    colours = 1 if space in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK) else 3
    known = colours == 1 or space in (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
    if not known or np.dtype(page.dtype).kind == "c":
        raise NotImplementedError("its pixels are neither grey nor RGB")
    stored = tiff.samples(page)
    if space == PHOTOMETRIC.PALETTE:
        palette = (np.asarray(page.colormap).T // 256).astype(np.uint8)
        stored, bits = np.dstack([palette[stored[..., 0].astype(int)], stored[..., 1:]]), 8
    is_float = stored.dtype.kind == "f"
    samples = stored.astype(float) if is_float else _from_black_to_white(stored, bits, doubts)
    alpha = bool(page.extrasamples) and page.extrasamples[0] != EXTRASAMPLE.UNSPECIFIED
    if colours == 1 and samples.shape[2] > 1 + alpha:
        doubts.append(f"has {samples.shape[2]} channels. Only the first is read.")
    grey = _brightness(samples[..., : colours + alpha], alpha)
    if colours == 3 and bits == 8 and stored.dtype == np.uint8:
        grey = _rounded_brightness(stored[..., :3])
    orientation = page.tags.valueof(_ORIENTATION, 1)
    return _upright(1 - grey if space == PHOTOMETRIC.MINISWHITE else grey, orientation)


def _from_black_to_white(stored: np.ndarray, bits: int, doubts: list[str]) -> np.ndarray:
    black = -(2 ** (bits - 1)) * (stored.dtype.kind == "i")
    if black or bits > 16:
        doubts.append(
            f"holds whole numbers from {stored.min()} to {stored.max()}. As in a viewer, "
            f"{black} is read as 0 and {black + 2**bits - 1} as 1. A .npy array is not scaled."
        )
    return (stored.astype(float) - black) / (2**bits - 1)


def _rounded_brightness(colours: np.ndarray) -> np.ndarray:
    """To eight bits, as Pillow gives it for the same picture in any other format."""
    from PIL import Image

    return np.array(Image.fromarray(colours).convert("L")) / 255


def _brightness(samples: np.ndarray, alpha: bool) -> np.ndarray:
    """Of (row, column, sample), where the last sample may be `alpha`."""
    if alpha and samples[..., -1].min() < 1:
        raise InputError(TRANSPARENT)
    return samples[..., :3] @ _LUMA if samples.shape[2] > 2 else samples[..., 0]


def _upright(rows: np.ndarray, orientation: int) -> np.ndarray:
    """By the eight cases of TIFF and Exif."""
    rows = rows.T if orientation in (5, 6, 7, 8) else rows
    rows = rows[::-1] if orientation in (3, 4, 7, 8) else rows
    return rows[:, ::-1] if orientation in (2, 3, 6, 7) else rows
