"""Reading an image's brightness, from 0 for black to 1 for white.

Pillow cuts or rescales images of more than eight bits, and knows only some kinds of TIFF. So
tifffile reads TIFF, imagecodecs reads PNG of 16 bits, and Pillow reads the rest.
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
from .tiff import SEVERAL_FRAMES_MESSAGE, TRANSPARENCY_MESSAGE

if TYPE_CHECKING:
    from tifffile import TiffPage

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".webp")
_LUMA = 0.299, 0.587, 0.114
"""The weights of red, green and blue in the brightness, as in Pillow and ITU-R BT.601."""
_ORIENTATION_TAG = 274
"""The tag of TIFF and Exif that says how the stored picture is turned."""
_PNG_DEPTH_BYTE = 24
"""The byte of a PNG file that has the number of bits in a sample."""
_OPTIONAL_CODECS = {b"\xff\xd8": "jpg", b"RIFF": "webp"}
"""The codecs that Pillow may lack, by a file's first bytes. It would call such a file unknown."""


def read_image(path: Path, doubts: list[str]) -> np.ndarray:
    """Read the brightness as (x, y) from the bottom left, the way up that a viewer shows it.

    It may add clauses for a warning about the file to the `doubts`.
    """
    # Pillow gets the bytes, since from a path it maps some turned TIFFs wrongly.
    content = path.read_bytes()
    try:
        with warnings.catch_warnings(action="ignore"):
            is_tiff = content[:2] in (b"II", b"MM")
            grey = _read_tiff(content, doubts) if is_tiff else _by_pillow(content)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        package = (error.name or "imagecodecs").partition(".")[0].replace("PIL", "pillow")
        raise SetupError(
            f"To read {path}, install the package {package} with all its codecs: {error}."
        ) from None
    except NotImplementedError as error:
        raise InputError(f"Its encoding is not supported: {error}. Save it as PNG.") from None
    except Exception as error:  # Each decoder has errors of its own.
        cause = "its format is not known" if "identify" in str(error) else error
        raise InputError(f"The image cannot be read, and may be cut short: {cause}.") from None
    return grey[::-1].T


def _by_pillow(content: bytes) -> np.ndarray:
    """Read the brightness as (row, column), from any format that Pillow opens."""
    from PIL import Image, ImageOps, features

    for start, codec in _OPTIONAL_CODECS.items():
        if content.startswith(start) and not features.check(codec):
            raise ImportError(f"it was built without {codec}", name="pillow")
    with Image.open(io.BytesIO(content)) as stored:
        check_size(stored.width * stored.height)
        if getattr(stored, "n_frames", 1) > 1 and stored.format not in ("MPO", "TIFF"):
            raise InputError(SEVERAL_FRAMES_MESSAGE)
        is_png = stored.format == "PNG"
        is_deep_png = is_png and content[_PNG_DEPTH_BYTE] == 16
        if is_deep_png or (is_png and "transparency" in stored.info):
            from imagecodecs import png_decode

            samples = np.atleast_3d(png_decode(content))
            has_alpha = samples.shape[2] % 2 == 0
            # For a PNG of eight bits or fewer, this serves only to refuse transparent pixels.
            grey = _brightness(samples / np.iinfo(samples.dtype).max, has_alpha)
            if is_deep_png:
                return _upright(grey, stored.getexif().get(_ORIENTATION_TAG, 1))
        image = ImageOps.exif_transpose(stored)
    if image.mode == "F":
        return np.array(image, dtype=float)
    if image.mode.startswith("I"):
        return np.array(image, dtype=float) / 65535
    return _brightness(np.array(image.convert("RGBA").convert("LA")) / 255, has_alpha=True)


def _read_tiff(content: bytes, doubts: list[str]) -> np.ndarray:
    """Read the brightness of a TIFF, as (row, column).

    Pillow stands in for the colour spaces and the codecs that tifffile lacks.
    """
    with tiff.picture(content, doubts) as page:
        try:
            return _by_tifffile(page, doubts)
        except (ImportError, NotImplementedError):
            is_shallow = page.dtype in (bool, np.uint8)
            if is_shallow and page.offset == page.parent.pages.first.offset:
                with suppress(OSError):
                    return _by_pillow(content)
            raise


def _by_tifffile(page: "TiffPage", doubts: list[str]) -> np.ndarray:
    """Read the brightness as (row, column), from a page that is grey, RGB or has a palette."""
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

    bits = int(np.max(page.bitspersample))
    colour_space = page.photometric
    if colour_space == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        colour_space = PHOTOMETRIC.RGB  # The decoder converts it.
    is_grey = colour_space in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK)
    is_rgb = colour_space in (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
    if not (is_grey or is_rgb) or np.dtype(page.dtype).kind == "c":
        raise NotImplementedError("its pixels are neither grey nor RGB")

    stored = tiff.samples(page)
    if colour_space == PHOTOMETRIC.PALETTE:
        palette = (np.asarray(page.colormap).T // 256).astype(np.uint8)
        stored = np.dstack([palette[stored[..., 0].astype(int)], stored[..., 1:]])
        bits = 8
    is_float = stored.dtype.kind == "f"
    samples = stored.astype(float) if is_float else _from_black_to_white(stored, bits, doubts)

    has_alpha = bool(page.extrasamples) and page.extrasamples[0] != EXTRASAMPLE.UNSPECIFIED
    channels = 1 if is_grey else 3
    if has_alpha:
        channels += 1
    if is_grey and samples.shape[2] > channels:
        doubts.append(f"has {samples.shape[2]} channels. Only the first is read.")
    grey = _brightness(samples[..., :channels], has_alpha)
    if is_rgb and bits == 8 and stored.dtype == np.uint8:
        grey = _rounded_brightness(stored[..., :3])
    if colour_space == PHOTOMETRIC.MINISWHITE:
        grey = 1 - grey
    return _upright(grey, page.tags.valueof(_ORIENTATION_TAG, 1))


def _from_black_to_white(stored: np.ndarray, bits: int, doubts: list[str]) -> np.ndarray:
    """Scale whole numbers of so many bits, so that the least possible is 0 and the largest 1."""
    is_signed = stored.dtype.kind == "i"
    black = -(2 ** (bits - 1)) if is_signed else 0
    if is_signed or bits > 16:
        doubts.append(
            f"holds whole numbers from {stored.min()} to {stored.max()}. As in a viewer, "
            f"{black} is read as 0 and {black + 2**bits - 1} as 1. A .npy array is not scaled."
        )
    return (stored.astype(float) - black) / (2**bits - 1)


def _rounded_brightness(colours: np.ndarray) -> np.ndarray:
    """The brightness to eight bits, as Pillow gives it for the same picture in any other format."""
    from PIL import Image

    return np.array(Image.fromarray(colours).convert("L")) / 255


def _brightness(samples: np.ndarray, has_alpha: bool) -> np.ndarray:
    """The brightness of (row, column, sample). It raises if a last sample of alpha is below 1."""
    if has_alpha and samples[..., -1].min() < 1:
        raise InputError(TRANSPARENCY_MESSAGE)
    return samples[..., :3] @ _LUMA if samples.shape[2] > 2 else samples[..., 0]


def _upright(rows: np.ndarray, orientation: int) -> np.ndarray:
    """Turn and mirror a picture, as one of the eight orientations of TIFF and Exif says."""
    if orientation in (5, 6, 7, 8):
        rows = rows.T
    if orientation in (3, 4, 7, 8):
        rows = rows[::-1]
    if orientation in (2, 3, 6, 7):
        rows = rows[:, ::-1]
    return rows
