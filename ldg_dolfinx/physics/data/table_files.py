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
from .arrays import over_domain


def read_table(
    path: str | PathLike[str],
    domain: Domain | Mesh | None = None,
    *,
    columns: Sequence[str | int] | None = None,
    between: str = "linear",
) -> Table:
    """Read a curve from two columns of CSV, or a grid from an image or a .npy array.

    A grid covers the domain's bounding box.
    `columns` picks two from a wider file, by their titles or by their numbers from 1.
    `between` is that of the `Table`.
    An image is 0 where it is black and 1 where it is white. An array is indexed as [x, y, z].
    """
    path = Path(path)
    comm = MPI.COMM_WORLD if domain is None else as_domain(domain).comm
    if columns is not None:
        is_pair = is_curve(path) and not isinstance(columns, str) and len(columns) == 2
        if not is_pair:
            raise InputError('`columns` lists two columns of a CSV file, as in ["time", "rate"].')

    try:
        values, warnings = on_root(comm, lambda: _read_values(path, columns))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for warning in warnings:
        notices.warn(f"{path} {warning}")

    if is_curve(path):
        return Table([values[:, 0]], values[:, 1], name=path.name, between=between)
    if domain is None or as_domain(domain).space_dimension != values.ndim:
        raise InputError(f"{path} has {values.ndim} axes, and needs a mesh of that dimension.")
    return over_domain(values, as_domain(domain), name=path.name, between=between)


def is_curve(path: str | Path) -> bool:
    """Say whether a file is read as CSV. Any is, unless its suffix is an array's or an image's."""
    return Path(path).suffix.lower() not in (".npy", *SUFFIXES)


def _read_values(path: Path, columns: Sequence[str | int] | None) -> tuple[np.ndarray, list[str]]:
    """Return a file's values, and the warnings about it, each of which is to follow its name."""
    if is_curve(path):
        return _read_curve(path, columns), []
    if path.suffix.lower() == ".npy":
        return _read_array(path), []
    warnings: list[str] = []
    values = read_image(path, warnings)
    return values, warnings


def _read_curve(path: Path, columns: Sequence[str | int] | None) -> np.ndarray:
    """Return a curve's points as (row, 2), in rising order of the first column."""
    sheet = Sheet(path, columns or ())
    if columns:
        chosen = [sheet.find(column) for column in columns]
    else:
        # Columns of remarks may follow. The first two count even if they are text, since a first
        # column of dates must not be passed over.
        chosen = sheet.filled[:2] + [k for k in sheet.filled[2:] if not sheet.is_text(k)]
    if len(set(chosen)) != 2 or len(sheet.lines) < 2:
        raise InputError(
            f"A curve needs two columns and two rows or more, not {len(set(chosen))} and "
            f"{len(sheet.lines)}. Pick two with `columns`. With decimal commas, separate the "
            "columns by semicolons."
        )

    values, lines = sheet.numbers(chosen)
    x = values[:, 0]
    steps = np.diff(x)
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    out_of_order = np.flatnonzero(direction * steps <= 0) + 1
    if len(out_of_order):
        row = out_of_order[0]
        if x[row] == x[row - 1]:
            raise InputError(
                f"line {lines[row]} repeats {x[row]:.9g} in the first column. Remove it, or for a "
                "jump move it on a little."
            )
        raise InputError(
            f"The first column is not sorted: line {lines[row]} has {x[row]:.9g} after "
            f"{x[row - 1]:.9g}. Sort the rows."
        )
    return values[::direction]


def _read_array(path: Path) -> np.ndarray:
    """Read a .npy file. It is mapped first, so that its size is checked before it is loaded."""
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise InputError(f"It is not a whole .npy array of numbers: {error}") from None
    if stored.dtype.kind not in "biuf":
        raise InputError(f"It holds {stored.dtype}, not real numbers.")
    check_size(stored.size)
    return np.array(stored, dtype=float)
