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
from .interpolation import Interpolation, Located
from .results import open_results
from .snapshots import StoredFields

_AT_ONCE = 50_000
_MOST_POINTS, _MOST_VALUES = 5e6, 2.5e8
"""Of the grid, and of one variable at all times. NetCDF's classic format holds 2 GB of each."""


def export(directory: Path, counts: Sequence[int], path: Path, *, overwrite: bool) -> None:
    """`counts` are the points along each axis of the bounding box, or one for all. On one rank."""
    writer = {".csv": _write_csv, ".nc": _write_netcdf}.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"The output must end in .csv or .nc, and {path.name} does not.")
    results, fields = open_results(directory), StoredFields(directory)
    axes = _axes(fields, counts)
    own = [directory / f"{name}.csv" for name in results.tables]
    if path.resolve() in map(Path.resolve, own):
        raise InputError(f"{path} is one of the run's own files. Choose another name.")
    files.require_free(path, overwrite)
    if (status := results.summary["status"]) != "finished":
        notices.warn(
            f"The run's status is '{status}'. Its outputs end at t = {fields.times[-1]:g}."
        )

    draft = files.draft_of(path)
    files.make_folder(path.parent)
    try:
        with files.writing(path):
            writer(draft, fields, axes)
            draft.replace(path)
    finally:
        files.discard(draft)


def _axes(fields: StoredFields, counts: Sequence[int]) -> list[np.ndarray]:
    d = fields.dimension
    if len(counts) not in (1, d):
        raise InputError(f"--points takes one number, or one for each of the mesh's {d} axes.")
    counts = [validation.integer("--points", count, 2) for count in counts] * (d // len(counts))
    if (size := math.prod(counts)) > min(_MOST_POINTS, _MOST_VALUES / len(fields.times)):
        raise InputError(f"{size} points at {len(fields.times)} times are too many. Ask for fewer.")
    ends = zip(fields.points.min(axis=0), fields.points.max(axis=0), counts, strict=False)
    return [np.linspace(*own) for own in ends]


def _grid(axes: list[np.ndarray]) -> np.ndarray:
    """As (point, 3). The last axis runs fastest."""
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return np.pad(x, ((0, 0), (0, 3 - len(axes))))


def _samples(fields: StoredFields, x: np.ndarray) -> Iterator[np.ndarray]:
    """For each time, as (point, name)."""
    interpolation = Interpolation(fields)
    parts = [Located(interpolation, x[k : k + _AT_ONCE]) for k in range(0, len(x), _AT_ONCE)]
    for index, time in enumerate(fields.times):
        values = fields.values(index)
        yield np.concatenate([part(values, initial=not time) for part in parts])


def _write_csv(path: Path, fields: StoredFields, axes: list[np.ndarray]) -> None:
    x = _grid(axes)
    csv_files.write_csv(path, ["t", "x", "y", "z", *fields.names], [])
    for time, values in zip(fields.times, _samples(fields, x), strict=True):
        csv_files.append_rows(path, np.c_[np.full(len(x), time), x, values].tolist())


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
            variables.append(file.createVariable(key, "d", list(coordinates)))
            variables[-1].long_name = name.encode()
        for index, values in enumerate(_samples(fields, _grid(axes))):
            for variable, column in zip(variables, values.T, strict=True):
                variable[index] = column.reshape(variable.shape[1:])
