"""checkpoint.h5: all that the time loop needs to go on, on any number of ranks.

The file has W and U of each state as the arrays W0, U0, W1, …, newest first. Those of any
surface are surface_W0 and so on. All else is in a header in JSON.
"""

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
from ...stepping.surface import SurfaceStepping, history_of_surface
from .cell_files import CellFiles, read_header
from .checkpoint_formats import FORMAT, Header, upgraded
from .fingerprint import Fingerprint, first_difference

NAME = "checkpoint.h5"
_CELL_ARRAYS = ("W", "U")
_CONVERTED_FIELDS = ("past", "plan", "explicit_plan", "statistics", "record", "norm_record")
"""The fields of a history that `save` treats one by one."""
_HISTORY_FIELDS = [name for name in History._fields if name not in _CONVERTED_FIELDS]
"""The fields of a history that are stored under their own names."""
_STATE_FIELDS = (
    "entropy",
    "mass",
    "lowest",
    "highest",
    "room",
    "supplied",
    "entropy_scale",
    "floor_mass",
    "order",
    "dt",
    "iterations",
    "growth",
    "continued",
    "unsuited",
)
"""The fields of a state that are stored under their own names."""


def mesh_identity(basis: Basis) -> list[Any]:
    """The kind and the number of the cells."""
    return [basis.cell.name, basis.cell_map.size_global]


def identity(discretization: Discretization) -> dict[str, Any]:
    """What must be the same before a fingerprint can even be compared."""
    space = asdict(discretization.space)
    del space["accuracy"], space["max_unknowns"]  # These options only choose the mesh.
    return {
        "model": list(discretization.problem.all_names),
        "mesh": mesh_identity(discretization.basis),
        "space": space,
    }


def save(
    path: Path, storage: CellFiles, integrator: Integrator, history: History, header: Header
) -> None:
    """Write the checkpoint of a run, with these entries in its header. All ranks call it."""
    scales = history.state.scales
    header = {
        "sizes": [scales.density.tolist(), scales.instant.time, history.record.tolist()],
        "time_options": _step_options(integrator),
        "charges": history.norm_record.tolist(),
        "plan": history.plan._asdict(),
        "tempo": history.explicit_plan._asdict(),
        "statistics": history.statistics,
        **{name: np.asarray(getattr(history, name)).tolist() for name in _HISTORY_FIELDS},
        **header,
    }
    of_surface = {}
    if integrator.surface:
        states = history_of_surface(history).past
        header["surface"] = {
            "sizes": states[0].scales.density.tolist(),
            "states": [_entries_of(state) for state in states],
        }
        of_surface = {
            f"surface_{name}{age}": integrator.surface.basis.gathered(getattr(state, name))
            for age, state in enumerate(states)
            for name in _CELL_ARRAYS
        }
    _write(path, storage, history.past, integrator.sizes.extent, header, of_surface)


def save_state(
    path: Path, storage: CellFiles, discretization: Discretization, state: State, extent: Extent
) -> None:
    """Write a state that no run has led to. Others can start from it, but it cannot be resumed."""
    _write(path, storage, [state], extent, {"identity": identity(discretization)}, {})


def _write(
    path: Path,
    storage: CellFiles,
    states: Sequence[State],
    extent: Extent,
    header: Header,
    of_surface: Mapping[str, np.ndarray],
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
    storage.write(path, arrays, header, whole=of_surface)


def _entries_of(state: State) -> dict[str, Any]:
    """What the header has of a state. Its extras stand beside its fields, under their names."""
    entries = {
        "time": state.time,
        "variables": state.instant.variables,
        "edge": state.scheme == EDGE,
        **state.rates._asdict(),
        **{name: getattr(state, name) for name in _STATE_FIELDS},
        **state.extras,
    }
    return {name: np.asarray(value).tolist() for name, value in entries.items()}


class Checkpoint:
    """A checkpoint that is being read. All ranks make it, and read from it, together.

    header: as in the present format, whichever format the file has.
    extent: the sizes that the run began with, and whether its data touch the edge.
    time: that of the newest state.
    upper_bounds: by species, those that the run kept.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path = path
        self._comm = comm
        self.header = on_root(comm, self._read_header)
        self.extent = Extent(np.array(self.header["density_scale"]), self.header["touches_edge"])
        self.time: float = self.header["states"][0]["time"]
        self.upper_bounds: dict[str, float] = self.header.get("upper_bounds", {})

    @property
    def of_a_run(self) -> bool:
        """Whether a run has written it, so that it can be resumed. Else it is a single state."""
        return "plan" in self.header

    def require_same(self, name: str, value: Any) -> None:
        """Raise unless this entry of the stored `identity` has this value."""
        if self.header["identity"][name] != value:
            raise self._changed(name)

    def verify(
        self,
        discretization: Discretization,
        fingerprint: Fingerprint | None,
        digests: Mapping[str, Digest],
    ) -> None:
        """Raise unless the problem is the one for which the checkpoint was written.

        Without a `fingerprint`, only the `identity` and the formulas are compared.
        """
        for name, value in identity(discretization).items():
            self.require_same(name, value)
        if fingerprint:
            changed = first_difference(self.header["fingerprint"], fingerprint)
            if changed:
                raise self._changed(changed)
        for name, (time, digest) in self.header["digests"].items():
            if name in digests and digests[name].until(time) != digest:
                raise self._changed(name)

    def cells(self, age: int, storage: CellFiles) -> list[np.ndarray]:
        """W and U of a state, as (owned cell, species, basis function). The newest has age 0."""
        rows = slice(storage.rows.start, storage.rows.stop)
        with collective(self._comm), self._open() as file:
            arrays = [file[f"{name}{age}"][rows] for name in _CELL_ARRAYS]
        return [storage.to_cells(array) for array in arrays]

    def history(self, integrator: Integrator, basis: Basis) -> History:
        """The history from which the run goes on. Call it once the checkpoint is verified."""
        header = self.header
        storage = CellFiles(basis)
        density, time, record = header["sizes"]
        variables = np.array(header["states"][0].get("variables", []))
        scales = integrator.sizes.find_scales(np.array(density), Instant(time, variables))
        past = tuple(
            _state(entries, self.cells(age, storage), scales)
            for age, entries in enumerate(header["states"])
        )
        if integrator.surface:
            past = self._with_surface(past, integrator.surface)

        fresh = integrator.begin(past[0])
        history = fresh._replace(**{name: header[name] for name in _HISTORY_FIELDS})
        # The stored plans hold only for the options under which they were made.
        if header["time_options"] == _step_options(integrator):
            history = history._replace(
                plan=Plan(**header["plan"]),
                explicit_plan=ExplicitPlan(**header.get("tempo", {})),
            )
        return history._replace(
            past=past,
            statistics=dict.fromkeys(STATISTICS, 0) | header["statistics"],
            record=np.array(record),
            norm_record=np.maximum(fresh.norm_record, header["charges"]),
            diffusion_times=np.fmin(fresh.diffusion_times, header["diffusion_times"]),
            failure_times=tuple(header["failure_times"]),
        )

    def _with_surface(self, past: Sequence[State], surface: SurfaceStepping) -> tuple[State, ...]:
        """Give each of the bulk's states that of the surface."""
        header, order = self.header["surface"], surface.basis.mesh.topology.original_cell_index
        scales = surface.sizes.find_scales(np.array(header["sizes"]), past[0].scales.instant)
        states = []
        with collective(self._comm), self._open() as file:
            for age, (state, entries) in enumerate(zip(past, header["states"], strict=True)):
                cells = [file[f"surface_{name}{age}"][()][order] for name in _CELL_ARRAYS]
                states.append(state._replace(surface=_state(entries, cells, scales)))
        return tuple(states)

    def _read_header(self) -> Header:
        with self._open() as file:
            header = read_header(file)
            version = header["format"]
        if version not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.path} has format {version}, and this version reads up to {FORMAT}. "
                "Upgrade ldg-dolfinx."
            )
        return upgraded(header)

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        """Open the file, and report whatever the block cannot read as damage to it."""
        try:
            with hdf5.reading(self.path) as file:
                yield file
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"The checkpoint {self.path} cannot be read: {error}") from error

    def _changed(self, name: str) -> InputError:
        """The error for a part of the problem that is not as it was stored."""
        remedy = "give it a new name" if name.startswith("integral") else "start in another folder"
        return InputError(
            f"Cannot use {self.path}: the {name} has changed since it was written. "
            f"Undo the change, or {remedy}."
        )


def _state(stored: Header, cells: list[np.ndarray], scales: Scales) -> State:
    """Undo `_entries_of`. `cells` has W and U. The entries that are no fields are the extras."""
    W, U = cells
    complements = len(scales.inner_state) - len(scales.density)
    entries: dict[str, Any] = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in ({"room": np.zeros(complements)} | stored).items()
    }
    instant = Instant(entries.pop("time"), entries.pop("variables", NO_VARIABLES))
    scheme = EDGE if entries.pop("edge", False) else PAPER
    rates = {name: entries.pop(name) for name in EntropyRates._fields if name in entries}
    fields = {name: entries.pop(name) for name in _STATE_FIELDS if name in entries}
    return State(
        instant, W, U, scales, scheme=scheme, rates=EntropyRates(**rates), extras=entries, **fields
    )


def _step_options(integrator: Integrator) -> list[Any]:
    """The options on which the plan for the next step depends."""
    return [integrator.time.control, integrator.time.step, integrator.time.order]
