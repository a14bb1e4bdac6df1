"""passes.h5: the mesh that the solver chose, and what the next pass needs of the last one.

The file has a header in JSON, which is a tree of dataclasses whose leaves name the arrays. So the
names of the classes in `_STORED_CLASSES`, and of their fields, are part of the format.
"""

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
from ...results.files.options import Output
from ...stepping.options import Time
from ..meshing.outline import Outline
from .comparison import Samples
from .reading import Reading
from .request import Expectation, Level
from .surfaces import SurfaceSamples
from .survey import Findings

_FORMAT = 2
"""Format 1 lacks some fields, which then keep their defaults."""


@dataclass(frozen=True)
class Estimate:
    """An estimate of the relative error of a pass.

    safe: the estimate that is reported, and that must meet the accuracy.
    likely: a less cautious one, by which the next pass is planned.
    share: the pass's error over that of the pass before, as their own estimates foresee it, or 0.
    worst: the name of the quantity that has this error.
    distance: that quantity's relative distance from the pass before, or 0 for the first pass.
    amplification: that distance, over the earlier pass's own estimate of its error.
    apart: the largest relative distance of a density from the pass before, in L¹.
    changes: by quantity, its relative change since the pass before, with its sign. A `Pass` keeps
        them in its latest estimate only.
    parts: the estimate for all but the fluxes, and that for the fluxes if there are any. The
        estimate that holds them is the worse of the two. The first pass has none.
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
    """The record of a pass. An incomplete one has no estimates, findings, reading or samples.

    outline, level: the geometry that its mesh was made for, and what it was solved with.
    question: the options that the reading depends on, from `question_of`.
    number: how many passes it took to get here.
    estimates: those of the error in each complete pass so far, with this one last.
    findings: its own estimates of its error.
    reading, samples: the quantities and the densities that the next pass is compared with.
    """

    outline: Outline
    level: Level
    question: str = ""
    number: int = 0
    estimates: list[Estimate] = field(default_factory=list)
    findings: Findings | None = None
    reading: Reading | None = None
    samples: Samples | None = None


_STORED_CLASSES = {
    kind.__name__: kind
    for kind in (
        Pass,
        Estimate,
        Outline,
        Level,
        Expectation,
        Layout,
        Findings,
        Reading,
        Samples,
        SurfaceSamples,
    )
}


def question_of(time: Time, output: Output) -> str:
    """Spell out the options that the reading of a pass depends on.

    A resumed run compares this text with the stored one, so its form is part of the format.
    """
    probes = [] if output.probes is None else np.ravel(output.probes).tolist()
    options = [
        time.end,
        time.control == "steady",
        time.steady,
        list(map(float, output.times)),
        output.every,
        probes,
        list(output.integrals),
    ]
    if time.stop is not None:
        options.insert(0, True)
    return repr(options)


def save(path: Path, record: Pass) -> None:
    """Write the record of a pass. Call it on one rank."""
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        header = {"format": _FORMAT, "pass": _encoded(record, file)}
        file["header"] = np.bytes_(json.dumps(header).encode())
    files.write_bytes(path, content.getbuffer())


def load(path: Path) -> Pass:
    """Read the record of a pass, or raise an `InputError`."""
    try:
        with hdf5.reading(path) as file:
            header = read_header(file)
            if header["format"] in (1, _FORMAT):
                return _decoded(header["pass"], file)
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    raise InputError(
        f"{path} has format {header['format']}, and this version reads up to {_FORMAT}. Upgrade "
        "ldg-dolfinx."
    )


def _encoded(value: Any, file: h5py.File) -> Any:
    """Turn a value into a tree for JSON, and write its arrays to the file."""
    if isinstance(value, np.ndarray):
        name = str(len(file))
        file[name] = value
        return {"array": name}
    if is_dataclass(value):
        entries = {one.name: _encoded(getattr(value, one.name), file) for one in fields(value)}
        return {type(value).__name__: entries}
    if isinstance(value, dict):
        return {"table": {key: _encoded(entry, file) for key, entry in value.items()}}
    if isinstance(value, list):
        return [_encoded(entry, file) for entry in value]
    return value


def _decoded(tree: Any, file: h5py.File) -> Any:
    """Undo `_encoded`."""
    if isinstance(tree, list):
        return [_decoded(entry, file) for entry in tree]
    if not isinstance(tree, dict):
        return tree
    ((kind, content),) = tree.items()
    if kind == "array":
        return file[content][()]
    entries = {key: _decoded(entry, file) for key, entry in content.items()}
    return entries if kind == "table" else _STORED_CLASSES[kind](**entries)
