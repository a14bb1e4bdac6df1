"""passes.h5: the mesh that the solver chose, and what the next pass needs of the last one."""

import io
import json
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...base import hdf5
from ...base.errors import InputError
from ...mesh.layout import Layout
from ...results.files import files
from ...results.files.cell_files import read_header
from ..meshing.meshing import Outline
from .comparison import Samples
from .reading import Reading
from .request import Expectation, Level
from .survey import Findings

FORMAT = 2
"""Format 1 lacks some fields, which then keep their defaults."""


@dataclass(frozen=True)
class Estimate:
    """Of the error of a pass: a `safe` one, and a `likely` one by which the next pass is planned.

    share: its error over that of the pass before, as foreseen by their own estimates, or 0.
    worst: the quantity that has this error.
    distance: of that quantity from the pass before, or 0 for the first pass.
    amplification: that distance, over what the pass before made of its own error.
    apart: the largest distance of a density in L¹.
    changes: by quantity, its relative change since the pass before, with its sign.
    parts: the estimate for the fluxes, and that for all else. This one is the worse of them.
    """

    safe: float
    likely: float
    share: float
    worst: str
    distance: float = 0.0
    amplification: float = 0.0
    apart: float = 0.0
    changes: dict[str, float] = field(default_factory=dict)
    parts: list["Estimate"] = field(default_factory=list)


@dataclass(frozen=True)
class Pass:
    """One that is not whole has only its `outline` and its `level`.

    question: the options that the readings depend on.
    number: how many passes it took to get here.
    estimates: those of the error in each whole pass.
    """

    outline: Outline
    level: Level
    question: str = ""
    number: int = 0
    estimates: list[Estimate] = field(default_factory=list)
    findings: Findings | None = None
    reading: Reading | None = None
    samples: Samples | None = None


_KINDS = {
    k.__name__: k
    for k in (Pass, Estimate, Outline, Level, Expectation, Layout, Findings, Reading, Samples)
}


def save(path: Path, record: Pass) -> None:
    """On one rank. The header is a tree, whose leaves name the arrays."""
    content = io.BytesIO()
    with h5py.File(content, "w") as file:

        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                name = str(len(file))
                file[name] = value
                return {"array": name}
            if is_dataclass(value):
                own = {entry.name: plain(getattr(value, entry.name)) for entry in fields(value)}
                return {type(value).__name__: own}
            if isinstance(value, dict):
                return {"table": {key: plain(entry) for key, entry in value.items()}}
            return list(map(plain, value)) if isinstance(value, list) else value

        header = {"format": FORMAT, "pass": plain(record)}
        file["header"] = np.bytes_(json.dumps(header).encode())
    files.write_bytes(path, content.getbuffer())


def load(path: Path) -> Pass:
    try:
        with hdf5.reading(path) as file:
            header = read_header(file)
            if header["format"] in (1, FORMAT):
                return _rebuilt(header["pass"], file)
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    raise InputError(
        f"{path} has format {header['format']}, and this version reads up to {FORMAT}. Upgrade "
        "ldg-dolfinx."
    )


def _rebuilt(value: Any, file: h5py.File) -> Any:
    if not isinstance(value, dict):
        return [_rebuilt(entry, file) for entry in value] if isinstance(value, list) else value
    ((kind, content),) = value.items()
    if kind == "array":
        return file[content][()]
    entries = {key: _rebuilt(entry, file) for key, entry in content.items()}
    return entries if kind == "table" else _KINDS[kind](**entries)
