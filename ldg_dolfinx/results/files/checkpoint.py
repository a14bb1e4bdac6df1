"""checkpoint.h5: all that the time loop needs to go on, on any number of ranks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ...base import hdf5
from ...base.errors import InputError
from ...base.parallel import collective, on_root
from ...formulas.instant import NO_VARIABLES, Instant
from ...mesh.spaces.basis import Basis
from ...physics.data.digests import Digest
from ...physics.discretization import Discretization
from ...physics.interfaces.state import (
    EDGE,
    PAPER,
    STATISTICS,
    EntropyRates,
    ExplicitPlan,
    History,
    Plan,
    State,
)
from ...physics.scales.extent import Extent
from ...physics.scales.scales import Scales
from ...stepping.integrator import Integrator
from .cell_files import CellFiles, read_header
from .fingerprint import Fingerprint, first_difference

FORMAT = 5
NAME = "checkpoint.h5"
_CELL_ARRAYS = ("W", "U")
_NESTED = ("past", "plan", "explicit_plan", "statistics", "record", "norm_record")
_CARRIED = [name for name in History._fields if name not in _NESTED]
_NUMBERS = (
    *("entropy", "mass", "lowest", "highest", "room", "supplied", "entropy_scale", "floor_mass"),
    *("order", "dt", "iterations", "growth", "continued", "unsuited"),
)
"""The fields of a state that are stored under their own names."""


def mesh_identity(basis: Basis) -> list[Any]:
    return [basis.cell.name, basis.cell_map.size_global]


def identity(discretization: Discretization) -> dict[str, Any]:
    """What must be the same before a fingerprint can even be compared."""
    space = asdict(discretization.space)
    del space["accuracy"], space["max_unknowns"]  # they only choose the mesh
    return {
        "model": list(discretization.equations.names),
        "mesh": mesh_identity(discretization.basis),
        "space": space,
    }


def save(
    path: Path, storage: CellFiles, integrator: Integrator, history: History, header: dict[str, Any]
) -> None:
    scales = history.state.scales
    header = {
        "sizes": [scales.density.tolist(), scales.instant.time, history.record.tolist()],
        "time_options": _step_options(integrator),
        "charges": history.norm_record.tolist(),
        "plan": history.plan._asdict(),
        "tempo": history.explicit_plan._asdict(),
        "statistics": history.statistics,
        **{name: np.asarray(getattr(history, name)).tolist() for name in _CARRIED},
        **header,
    }
    _write(path, storage, history.past, integrator.sizes.extent, header)


def save_state(
    path: Path, storage: CellFiles, discretization: Discretization, state: State, extent: Extent
) -> None:
    """One that no run has led to. Others can start from it, but it cannot be resumed."""
    _write(path, storage, [state], extent, {"identity": identity(discretization)})


def _write(
    path: Path, storage: CellFiles, states: Sequence[State], extent: Extent, header: dict[str, Any]
) -> None:
    header = {
        "format": FORMAT,
        "density_scale": extent.density.tolist(),
        "touches_edge": extent.touches_edge,
        "states": [_entries_of(state) for state in states],
        **header,
    }
    arrays = {
        f"{name}{age}": storage.to_rows(getattr(state, name))
        for age, state in enumerate(states)
        for name in _CELL_ARRAYS
    }
    storage.write(path, arrays, header)


def _entries_of(state: State) -> dict[str, Any]:
    """What the header has of a state. Any other name than these is that of an extra."""
    entries = {
        "time": state.time,
        "variables": state.instant.variables,
        "edge": state.scheme == EDGE,
        **state.rates._asdict(),
        **{name: getattr(state, name) for name in _NUMBERS},
        **state.extras,
    }
    return {name: np.asarray(value).tolist() for name, value in entries.items()}


class Checkpoint:
    """A checkpoint that is being read."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self._comm = path, comm
        self.header = on_root(comm, self._read_header)
        self.extent = Extent(np.array(self.header["density_scale"]), self.header["touches_edge"])
        self.time: float = self.header["states"][0]["time"]
        self.upper_bounds: dict[str, float] = self.header.get("upper_bounds", {})

    @property
    def of_a_run(self) -> bool:
        return "plan" in self.header

    def require_same(self, name: str, value: Any) -> None:
        if self.header["identity"][name] != value:
            raise self._changed(name)

    def verify(
        self,
        discretization: Discretization,
        prints: Fingerprint | None,
        digests: Mapping[str, Digest],
    ) -> None:
        """Without `prints`, only the mesh's size and the formulas are compared."""
        for name, value in identity(discretization).items():
            self.require_same(name, value)
        if prints and (changed := first_difference(self.header["fingerprint"], prints)):
            raise self._changed(changed)
        for name, (time, digest) in self.header["digests"].items():
            if name in digests and digests[name].until(time) != digest:
                raise self._changed(name)

    def cells(self, age: int, storage: CellFiles) -> list[np.ndarray]:
        """W and U of a state."""
        rows = slice(storage.rows.start, storage.rows.stop)
        with collective(self._comm), self._open() as file:
            arrays = [file[f"{name}{age}"][rows] for name in _CELL_ARRAYS]
        return [storage.to_cells(array) for array in arrays]

    def history(self, integrator: Integrator, basis: Basis) -> History:
        """Call it once the checkpoint is verified."""
        header, storage = self.header, CellFiles(basis)
        density, time, record = header["sizes"]
        variables = np.array(header["states"][0].get("variables", []))
        scales = integrator.sizes.find_scales(np.array(density), Instant(time, variables))
        past = tuple(self._state(age, storage, scales) for age in range(len(header["states"])))
        fresh = integrator.begin(past[0])
        same_steps = header["time_options"] == _step_options(integrator)
        return fresh._replace(**{name: header[name] for name in _CARRIED})._replace(
            past=past,
            plan=Plan(**header["plan"]) if same_steps else fresh.plan,
            explicit_plan=ExplicitPlan(**header.get("tempo", {}))
            if same_steps
            else fresh.explicit_plan,
            statistics=dict.fromkeys(STATISTICS, 0) | header["statistics"],
            record=np.array(record),
            norm_record=np.maximum(fresh.norm_record, header["charges"]),
            diffusion_times=np.fmin(fresh.diffusion_times, header["diffusion_times"]),
            failure_times=tuple(header["failure_times"]),
        )

    def _state(self, age: int, storage: CellFiles, scales: Scales) -> State:
        room = np.zeros(len(scales.inner_state) - len(scales.density))
        stored = {"room": room} | self.header["states"][age]
        values: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in stored.items()
        }
        W, U = self.cells(age, storage)
        instant = Instant(values.pop("time"), values.pop("variables", NO_VARIABLES))
        scheme = EDGE if values.pop("edge", False) else PAPER
        rates = {name: values.pop(name) for name in EntropyRates._fields if name in values}
        numbers = {name: values.pop(name) for name in _NUMBERS if name in values}
        return State(
            instant,
            W,
            U,
            scales,
            scheme=scheme,
            rates=EntropyRates(**rates),
            extras=values,
            **numbers,
        )

    def _read_header(self) -> dict[str, Any]:
        with self._open() as file:
            header = read_header(file)
            version = header["format"]
        if version not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.path} has format {version}, and this version reads up to {FORMAT}. "
                "Upgrade ldg-dolfinx."
            )
        migrations = _from_format_1, _from_format_2, _from_format_3, _from_format_4
        for migrate in migrations[int(version) - 1 :]:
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
        remedy = "give it a new name" if name.startswith("integral") else "start in another folder"
        return InputError(
            f"Cannot use {self.path}: the {name} has changed since it was written. "
            f"Undo the change, or {remedy}."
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


def _from_format_3(header: dict[str, Any]) -> dict[str, Any]:
    """It had no choice of scheme and no digests, and did not keep all of the history."""
    space = {"scheme": "auto"} | header["identity"]["space"]
    lacking = {
        "digests": {},
        "charges": 0.0,
        "failure_times": [],
        "since_output": 0,
        "warned": False,
        "hindrance": "",
    }
    return header | lacking | {"identity": header["identity"] | {"space": space}}


def _from_format_4(header: dict[str, Any]) -> dict[str, Any]:
    """It listed the output times. The state of a branch has no observers."""
    observers = header.get("observers", {})
    return header | {"observers": observers | {"fields": len(observers.get("fields", []))}}


def _step_options(integrator: Integrator) -> list[Any]:
    return [integrator.time.control, integrator.time.step, integrator.time.order]
