"""Reading a table: a curve from CSV, or a grid from an image or an array."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ...base import notices
from ...base.errors import InputError
from ...base.parallel import on_root
from ...formulas.tables.images import SUFFIXES, read_image
from ...formulas.tables.spreadsheet import Sheet
from ...formulas.tables.table import Table, check_size
from ...mesh.domain import Domain, as_domain


def read_table(
    path: str | PathLike[str],
    domain: Domain | Mesh | None = None,
    *,
    columns: Sequence[str | int] | None = None,
    between: str = "linear",
) -> Table:
    """A curve from two columns of CSV, or an image or a .npy array over the domain's bounding box.

    `columns` picks two from a wider file, by their titles or by their numbers from 1.
    `between` is that of the `Table`.
    An image is 0 where it is black and 1 where it is white. An array is indexed as [x, y, z].
    """
    path, kind = Path(path), Path(path).suffix.lower()
    comm = MPI.COMM_WORLD if domain is None else as_domain(domain).comm
    if columns is not None and (
        not is_curve(path) or isinstance(columns, str) or len(columns) != 2
    ):
        raise InputError('`columns` lists two columns of a CSV file, as in ["time", "rate"].')

    def read() -> tuple[np.ndarray, list[str]]:
        doubts: list[str] = []
        if is_curve(path):
            return _curve(path, columns), doubts
        return _array(path) if kind == ".npy" else read_image(path, doubts), doubts

    try:
        values, doubts = on_root(comm, read)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in doubts:
        notices.warn(f"{path} {doubt}")
    if is_curve(path):
        return Table([values[:, 0]], values[:, 1], name=path.name, between=between)
    if domain is None or as_domain(domain).dimension != values.ndim:
        raise InputError(f"{path} has {values.ndim} axes, and needs a mesh of that dimension.")
    # Each value stands in the middle of its pixel, and holds from the outermost ones to the edge.
    axes = [
        low + (high - low) * np.clip((np.arange(-1, size + 1) + 0.5) / size, 0, 1)
        for low, high, size in zip(*as_domain(domain).frame, values.shape, strict=True)
    ]
    return Table(axes, np.pad(values, 1, "edge"), name=path.name, between=between)


def is_curve(path: str | Path) -> bool:
    return Path(path).suffix.lower() not in (".npy", *SUFFIXES)


def _curve(path: Path, columns: Sequence[str | int] | None) -> np.ndarray:
    sheet = Sheet(path, columns or ())
    if columns:
        chosen = [sheet.find(column) for column in columns]
    else:  # remarks may follow. A first column of dates must not be passed over.
        chosen = sheet.filled[:2] + [k for k in sheet.filled[2:] if not sheet.is_text(k)]
    if len(set(chosen)) != 2 or len(sheet.lines) < 2:
        raise InputError(
            f"A curve needs two columns and two rows or more, not {len(set(chosen))} and "
            f"{len(sheet.lines)}. Pick two with `columns`. With decimal commas, separate the "
            "columns by semicolons."
        )
    values, lines = sheet.numbers(chosen)
    x = values[:, 0]
    direction = 1 if (np.diff(x) > 0).sum() >= (np.diff(x) < 0).sum() else -1
    for row in np.flatnonzero(direction * np.diff(x) <= 0)[:1] + 1:
        line = lines[row]
        if x[row] == x[row - 1]:
            raise InputError(
                f"line {line} repeats {x[row]:.9g} in the first column. Remove it, or for a jump "
                "move it on a little."
            )
        raise InputError(
            f"The first column is not sorted: line {line} has {x[row]:.9g} after "
            f"{x[row - 1]:.9g}. Sort the rows."
        )
    return values[::direction]


def _array(path: Path) -> np.ndarray:
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise InputError(f"It is not a whole .npy array of numbers: {error}") from None
    if stored.dtype.kind not in "biuf":
        raise InputError(f"It holds {stored.dtype}, not real numbers.")
    check_size(stored.size)
    return np.array(stored, dtype=float)
