"""All output times of a run on a regular grid, as CSV or NetCDF."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from ...base import notices, validation
from ...base.errors import InputError
from ..files import csv_files, files
from .interpolation import Interpolation, LocatedPoints
from .results import open_results
from .snapshots import StoredFields

_POINTS_AT_ONCE = 50_000
"""The grid's points are located and interpolated in batches of this size."""
_MOST_POINTS = 5e6
"""The most points of a grid."""
_MOST_VALUES = 2.5e8
"""The most values of one variable at all times. NetCDF's classic format holds 2 GB of it."""


def export(directory: Path, counts: Sequence[int], path: Path, *, overwrite: bool) -> None:
    """Write the run in `directory` to `path`, whose suffix chooses the format. Call it on one rank.

    `counts` are the numbers of points along each axis of the bounding box, or one number for all.
    """
    writer = {".csv": _write_csv, ".nc": _write_netcdf}.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"The output must end in .csv or .nc, and {path.name} does not.")
    results = open_results(directory)
    fields = StoredFields(directory)
    axes = _axes(fields, counts)
    tables = [directory / f"{name}.csv" for name in results.tables]
    if path.resolve() in map(Path.resolve, tables):
        raise InputError(f"{path} is one of the run's own files. Choose another name.")
    files.require_free(path, overwrite)
    if results.surface_species:
        notices.warn(
            f"A regular grid misses the surface, so it lacks {', '.join(results.surface_species)}. "
            "Take their values with `open_results(…).sample`, or with probes."
        )
    status = results.summary["status"]
    if status != "finished":
        notices.warn(
            f"The run's status is '{status}'. Its outputs end at t = {fields.times[-1]:g}."
        )

    files.make_folder(path.parent)
    with files.writing(path), files.replacing(path) as draft:
        writer(draft, fields, axes)


def _axes(fields: StoredFields, counts: Sequence[int]) -> list[np.ndarray]:
    """The grid's coordinates along each axis."""
    dimension = fields.dimension
    if fields.is_manifold:
        raise InputError(
            "The mesh is a curve or a surface, which a regular grid would miss. Take its values "
            "with `open_results(…).sample`, or with probes."
        )
    if len(counts) not in (1, dimension):
        raise InputError(
            f"--points takes one number, or one for each of the mesh's {dimension} axes."
        )
    counts = [validation.integer("--points", count, 2) for count in counts]
    if len(counts) == 1:
        counts = counts * dimension
    size = math.prod(counts)
    if size > min(_MOST_POINTS, _MOST_VALUES / len(fields.times)):
        raise InputError(f"{size} points at {len(fields.times)} times are too many. Ask for fewer.")
    lower = fields.points.min(axis=0)
    upper = fields.points.max(axis=0)
    return [np.linspace(lower[k], upper[k], count) for k, count in enumerate(counts)]


def _grid(axes: list[np.ndarray]) -> np.ndarray:
    """The grid's points, as (point, 3). The last axis runs fastest."""
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return np.pad(x, ((0, 0), (0, 3 - len(axes))))


def _samples(fields: StoredFields, x: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the values at the points x for each output time, as (point, name)."""
    interpolation = Interpolation(fields)
    batches = [
        LocatedPoints(interpolation, x[first : first + _POINTS_AT_ONCE])
        for first in range(0, len(x), _POINTS_AT_ONCE)
    ]
    for index, time in enumerate(fields.times):
        values = fields.values(index)
        yield np.concatenate([batch.interpolate(values, initial=time == 0) for batch in batches])


def _write_csv(path: Path, fields: StoredFields, axes: list[np.ndarray]) -> None:
    x = _grid(axes)
    csv_files.write_csv(path, ["t", "x", "y", "z", *fields.names], [])
    for time, values in zip(fields.times, _samples(fields, x), strict=True):
        rows = np.column_stack([np.full(len(x), time), x, values])
        csv_files.append_rows(path, rows.tolist())


def _write_netcdf(path: Path, fields: StoredFields, axes: list[np.ndarray]) -> None:
    coordinates = dict(zip("txyz", [np.array(fields.times), *axes], strict=False))
    with netcdf_file(path, "w", version=2) as file:
        for name, values in coordinates.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "d", [name])[:] = values
        variables = []
        for k, name in enumerate(fields.names, 1):
            # Readers of the classic format disagree about all but plain names.
            key = name if re.fullmatch(r"[A-Za-z_][\w.+-]*", name, re.ASCII) else f"density_{k}"
            while key in file.variables:
                key += "_"
            variable = file.createVariable(key, "d", list(coordinates))
            variable.long_name = name.encode()
            variables.append(variable)
        for index, values in enumerate(_samples(fields, _grid(axes))):
            for variable, column in zip(variables, values.T, strict=True):
                variable[index] = column.reshape(variable.shape[1:])
