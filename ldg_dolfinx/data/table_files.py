"""Reading a table: a curve from CSV, or a grid from an image or an array."""

import warnings
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..errors import InputError
from ..meshes.domain import Domain, as_domain
from ..parallel import on_root
from .spreadsheet import read_file
from .table import MOST_VALUES, Table

_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".webp")


def read_table(path: str | PathLike[str], domain: Domain | Mesh | None = None) -> Table:
    """A curve from two columns of CSV, or an image or a .npy array over the domain's bounding box.

    An image is 0 where it is black and 1 where it is white. An array is indexed as [x, y, z].
    """
    path, kind = Path(path), Path(path).suffix.lower()
    comm = MPI.COMM_WORLD if domain is None else as_domain(domain).comm
    reader = _array if kind == ".npy" else _image if kind in _IMAGES else _curve
    try:
        values = on_root(comm, lambda: reader(path))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if reader is _curve:
        return Table([values[:, 0]], values[:, 1], name=path.name)
    if domain is None or as_domain(domain).dimension != values.ndim:
        raise InputError(f"{path} has {values.ndim} axes, and needs a mesh of that dimension.")
    # Each value stands in the middle of its pixel, and holds from the outermost ones to the edge.
    axes = [
        low + (high - low) * np.clip((np.arange(-1, size + 1) + 0.5) / size, 0, 1)
        for low, high, size in zip(*as_domain(domain).bounds, values.shape, strict=True)
    ]
    return Table(axes, np.pad(values, 1, "edge"), name=path.name)


def _curve(path: Path) -> np.ndarray:
    sheet = read_file(path)
    rows, columns = sheet.values.shape
    if columns != 2 or rows < 2:
        raise InputError(
            f"A curve needs two columns and two rows or more, not {columns} and {rows}. With "
            "decimal commas, separate the columns by semicolons."
        )
    x = sheet.values[:, 0]
    direction = 1 if (np.diff(x) > 0).sum() >= (np.diff(x) < 0).sum() else -1
    for row in np.flatnonzero(direction * np.diff(x) <= 0)[:1] + 1:
        line = sheet.lines[row]
        if x[row] == x[row - 1]:
            raise InputError(
                f"line {line} repeats {x[row]:.9g} in the first column. Remove it, or for a jump "
                "move it on a little."
            )
        raise InputError(
            f"The first column is not sorted: line {line} has {x[row]:.9g} after "
            f"{x[row - 1]:.9g}. Sort the rows."
        )
    return sheet.values[::direction]


def _array(path: Path) -> np.ndarray:
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise InputError(f"It is not a whole .npy array of numbers: {error}") from None
    if stored.dtype.kind not in "biuf":
        raise InputError(f"It holds {stored.dtype}, not real numbers.")
    _check_size(stored.size)
    return np.array(stored, dtype=float)


def _image(path: Path) -> np.ndarray:
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as stored:
            _check_size(stored.width * stored.height)
            if getattr(stored, "n_frames", 1) > 1 and stored.format != "MPO":
                raise InputError("It has several frames. Save one, or a .npy array of all.")
            image = ImageOps.exif_transpose(stored)
    except Image.DecompressionBombError as error:
        raise InputError(str(error)) from None
    if image.mode == "F" or image.mode.startswith("I"):
        grey = np.array(image, dtype=float) / (1 if image.mode == "F" else 65535)
    else:
        grey, alpha = np.moveaxis(np.array(image.convert("RGBA").convert("LA")) / 255, -1, 0)
        if alpha.min() < 1:
            raise InputError("It has transparent pixels, which have no value. Add a background.")
    return grey[::-1].T


def _check_size(count: int) -> None:
    if not 0 < count <= MOST_VALUES:
        raise InputError(f"It has {count} values, and a table holds 1 to {MOST_VALUES}.")
