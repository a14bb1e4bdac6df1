"""checkpoint.h5: all that the time loop needs to go on, on any number of ranks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from .. import hdf5
from ..discrete.basis import Basis
from ..discrete.discretization import Discretization
from ..edge.extent import Extent
from ..errors import InputError
from ..parallel import collective, on_root
from ..stepping.control import Plan
from ..stepping.integrator import Integrator
from ..stepping.state import State
from .cell_files import CellFiles, read_header
from .fingerprint import Fingerprint, first_difference

FORMAT = 3
NAME = "checkpoint.h5"
_CELL_ARRAYS = ("W", "U")
_PASSING = ("stage", "changes")


def mesh_identity(basis: Basis) -> list[Any]:
    return [basis.cell.name, basis.cell_map.size_global]


def identity(discretization: Discretization) -> dict[str, Any]:
    """What must be the same before a fingerprint can even be compared."""
    return {
        "model": list(discretization.physics.model.species),
        "mesh": mesh_identity(discretization.basis),
        "space": asdict(discretization.space),
    }


def save(path: Path, storage: CellFiles, integrator: Integrator, header: dict[str, Any]) -> None:
    sizes = integrator.sizes
    header = {
        "sizes": [sizes.scales.density.tolist(), sizes.scales.time, sizes.record.tolist()],
        "time_options": _step_options(integrator),
        "plan": asdict(integrator.plan),
        "origin": integrator.origin,
        "diffusion_times": integrator.diffusion_times.tolist(),
        "statistics": integrator.statistics,
        **header,
    }
    _write(path, storage, integrator.past, sizes.extent, header)


def save_state(
    path: Path, storage: CellFiles, discretization: Discretization, state: State, extent: Extent
) -> None:
    """One that no run has led to. Others can start from it, but it cannot be resumed."""
    _write(path, storage, [state], extent, {"identity": identity(discretization)})


def _write(
    path: Path, storage: CellFiles, states: Sequence[State], extent: Extent, header: dict[str, Any]
) -> None:
    names = [field.name for field in fields(State) if field.name not in (*_CELL_ARRAYS, *_PASSING)]
    header = {
        "format": FORMAT,
        "density_scale": extent.density.tolist(),
        "touches_edge": extent.touches_edge,
        "states": [
            {name: np.asarray(getattr(state, name)).tolist() for name in names} for state in states
        ],
        **header,
    }
    arrays = {
        f"{name}{age}": storage.to_rows(getattr(state, name))
        for age, state in enumerate(states)
        for name in _CELL_ARRAYS
    }
    storage.write(path, arrays, header)


class Checkpoint:
    """A checkpoint that is being read."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self._comm = path, comm
        self.header = on_root(comm, self._read_header)
        self.extent = Extent(np.array(self.header["density_scale"]), self.header["touches_edge"])
        self.time: float = self.header["states"][0]["time"]

    @property
    def of_a_run(self) -> bool:
        return "plan" in self.header

    def require_same(self, name: str, value: Any) -> None:
        if self.header["identity"][name] != value:
            raise self._changed(name)

    def verify(self, discretization: Discretization, prints: Fingerprint) -> None:
        for name, value in identity(discretization).items():
            self.require_same(name, value)
        if changed := first_difference(self.header["fingerprint"], prints):
            raise self._changed(changed)

    def state(self, age: int, storage: CellFiles) -> State:
        rows, stored = slice(storage.rows.start, storage.rows.stop), self.header["states"][age]
        with collective(self._comm), self._open() as file:
            arrays = {name: file[f"{name}{age}"][rows] for name in _CELL_ARRAYS}
        values: dict[str, Any] = {name: storage.to_cells(a) for name, a in arrays.items()}
        values |= {k: np.array(v) if isinstance(v, list) else v for k, v in stored.items()}
        return State(**values)

    def restore(self, integrator: Integrator, storage: CellFiles) -> None:
        header, rooms = self.header, len(integrator.state.room)
        integrator.sizes.restore(*header["sizes"])
        integrator.past = [self.state(age, storage) for age in range(len(header["states"]))]
        if header["time_options"] == _step_options(integrator):
            integrator.plan = Plan(**header["plan"])
        integrator.origin = header["origin"]
        integrator.diffusion_times = np.fmin(integrator.diffusion_times, header["diffusion_times"])
        integrator.events.update(header["statistics"])
        integrator.past = [replace(s, room=np.resize(s.room, rooms)) for s in integrator.past]

    def _read_header(self) -> dict[str, Any]:
        with self._open() as file:
            header = read_header(file)
            version = header["format"]
        if version not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.path} has format {version}, and this version reads up to {FORMAT}. "
                "Upgrade ldg-dolfinx."
            )
        for migrate in (_from_format_1, _from_format_2)[int(version) - 1 :]:
            header = migrate(header)
        return header

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with hdf5.reading(self.path) as file:
                yield file
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"The checkpoint {self.path} cannot be read: {error}") from error

    def _changed(self, name: str) -> InputError:
        return InputError(
            f"Cannot use {self.path}: the {name} has changed since it was written. "
            "Undo the change, or start a new run in another folder."
        )


def _from_format_1(header: dict[str, Any]) -> dict[str, Any]:
    """Its sizes were fixed. Its states lack `room`: taken as none, the next step finds it."""
    sizes = header["density_scale"]
    return header | {"touches_edge": header["edge"][0], "sizes": [sizes, 0.0, sizes]}


def _from_format_2(header: dict[str, Any]) -> dict[str, Any]:
    """It had no switches, and of the observers only the fields had a memory."""
    observers = {"fields": header["output_times"]}
    return header | {
        "origin": 0.0,
        "diffusion_times": np.inf,
        "observers": observers,
        "warnings": [],
    }


def _step_options(integrator: Integrator) -> list[Any]:
    return [integrator.time.control, integrator.time.step, integrator.time.order]
