"""The folder of one run's results: taking it, resuming from it, and keeping it resumable."""

import os
import shutil
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..base import notices
from ..base.errors import InputError
from ..base.parallel import collective, largest, on_root
from ..physics.interfaces.state import History
from ..physics.scales.upper_bounds import kept_bounds
from . import summary
from .files import checkpoint, csv_files, files, xdmf
from .files.cell_files import CellFiles
from .files.files import CASE, MESH, NEXT_PASS, PASSES
from .files.fingerprint import digests, fingerprint
from .files.options import Output
from .observers.catalogue import TABLES
from .observers.observer import ObservedRun, Observer
from .observers.table import TableObserver
from .result import Result
from .superseded import ASIDE, Superseded

_RESULTS = (
    xdmf.BULK.index,
    xdmf.SURFACE.index,
    *(f"{table.name}.csv" for table in TABLES),
    summary.NAME,
    PASSES,
    MESH,
)
FILES = (CASE, checkpoint.NAME, *_RESULTS)
"""The names of all files that a run writes into its folder, apart from those of the fields."""
_SIGNS_OF_RESULTS = (*_RESULTS, f"{NEXT_PASS}/{PASSES}", checkpoint.NAME)
"""Any of these files shows that a folder holds results."""
_GRACE = 0.5
"""A checkpoint follows each step of more seconds than this.

Open MPI kills a second after SIGTERM, which leaves no time to finish such a step.
"""
_AFFORDABLE = 5.0
"""The step must also have taken this many times as long as a checkpoint does."""


def earlier_checkpoint(output: Output, comm: MPI.Comm) -> checkpoint.Checkpoint | None:
    """The checkpoint to resume from, or None for a fresh start. All ranks call it together.

    It refuses a folder that holds results, unless `output` asks to resume or to overwrite them.
    """
    if output.directory is None:
        return None
    path = Path(output.directory)
    existing = on_root(comm, lambda: _existing_results(path))
    if output.resume and checkpoint.NAME in existing:
        earlier = checkpoint.Checkpoint(path / checkpoint.NAME, comm)
        if not earlier.of_a_run:
            raise InputError(
                f"{path} holds a state of a branch. Start from it with `from` instead."
            )
        return earlier
    if existing and output.resume:
        raise InputError(f"{path} holds results but no {checkpoint.NAME} to resume from.")
    if existing and not output.overwrite:
        raise InputError(
            f"{path} already holds results ({existing[0]}). Choose another folder, or ask to "
            "resume or to overwrite them (--resume, --overwrite)."
        )
    return None


def _existing_results(path: Path) -> list[str]:
    return [name for name in _SIGNS_OF_RESULTS if os.access(path / name, os.F_OK)]


class Directory:
    """The folder of a run, with its lock, its checkpoint and its summary.

    Making one changes nothing on disk, so that bad input costs no earlier result. All ranks call
    each method together, except for `close`.

    earlier: the checkpoint of the run that is resumed, if one is.
    rewound: whether that run starts again at t = 0, because its upper bounds have changed.
    times: the output times of that run. A kill may have left some beyond the checkpoint.
    """

    def __init__(
        self,
        run: ObservedRun,
        observers: list[Observer],
        earlier: checkpoint.Checkpoint | None,
        *,
        rewound: bool,
    ) -> None:
        discretization = run.discretization
        self.path = Path(run.output.directory or "")
        self._output = run.output
        self._discretization = discretization
        self._integrator = run.method.integrator
        self._comm = discretization.basis.comm
        self._observers = observers
        self._tables = [observer for observer in observers if isinstance(observer, TableObserver)]
        self._resumes = earlier is not None
        self._rewound = rewound
        self._storage = CellFiles(discretization.basis)
        self._lock: int | None = None

        inner_state = self._integrator.sizes.nominal.inner_state
        self._fingerprint_until = cache(partial(fingerprint, discretization, inner_state))
        self._fingerprint = self._fingerprint_until(0.0)  # The digests cover all later times.
        self._digests = digests(discretization, run.output.integrals)
        self._earlier_digests = earlier.header["digests"] if earlier else {}

        # These are wall times, which decide when a checkpoint is due.
        self._last_saved = self._last_asked = time.monotonic()
        self._seconds_to_save = 0.0

        self._superseded = Superseded(self.path, FILES, self._comm)
        self.times = self._superseded.times() if earlier else []
        if earlier and rewound:
            earlier.verify(discretization, None, self._digests)
            notices.warn(
                "The new data can carry a species beyond the upper bound that the stored run kept. "
                "The run is therefore computed again from t = 0."
            )
        elif earlier:
            self._restore(earlier)

    def _restore(self, earlier: checkpoint.Checkpoint) -> None:
        """Verify the checkpoint, and take over its warnings, the memories and the tables' rows."""
        header = earlier.header
        current_fingerprint = self._fingerprint_until(header["horizon"])
        earlier.verify(self._discretization, current_fingerprint, self._digests)
        warnings = notices.kept()
        warnings[:] = dict.fromkeys(header["warnings"] + warnings)  # Each text is kept once.
        for observer in self._observers:
            observer.memory = header["observers"].get(observer.name, observer.memory)
        for table in self._tables:
            count = header["rows"].get(table.name)
            if count:
                read = partial(csv_files.read_rows, self.path / f"{table.name}.csv", count)
                columns, rows = on_root(self._comm, read)
                table.restore(columns, rows)

    def open(self, history: History, case: str | None) -> None:
        """Take the folder, and bring it to where the run starts. `case` is case.toml's text."""
        on_root(self._comm, self._take)
        if self._resumes and self._superseded.reached() > history.state.time:
            self._superseded.set_aside()
        if self._rewound or not self._resumes:
            # The checkpoint comes first, so that whatever a kill leaves can be resumed.
            self.save_checkpoint(history)
        for observer in self._observers:
            observer.open()
        if case is not None:
            on_root(self._comm, lambda: files.write_text(self.path / CASE, case))

    def settle(self) -> list[str]:
        """Once the run has ended, warn of earlier results that it lacks, and return the texts."""
        return self._superseded.settle()

    def close(self) -> None:
        """Close the observers' files and unlock the folder. It does not communicate."""
        for observer in self._observers:
            observer.close()
        if self._lock is not None:
            os.close(self._lock)

    def checkpoint_is_due(self) -> bool:
        """Whether the last step was long, or the last checkpoint is old. Ask after each step."""
        now = time.monotonic()
        step_seconds = now - max(self._last_asked, self._last_saved)
        self._last_asked = now
        step_was_long = step_seconds > max(_GRACE, _AFFORDABLE * self._seconds_to_save)
        checkpoint_is_old = now - self._last_saved >= self._output.checkpoint_seconds
        return bool(largest(self._comm, step_was_long or checkpoint_is_old))

    def save_checkpoint(self, history: History) -> None:
        """Replace the checkpoint by one of this history."""
        started = time.monotonic()
        # The rows that the checkpoint counts must be on the disk before it is.
        with collective(self._comm):
            for table in self._tables:
                if table.path and table.rows:
                    csv_files.sync(table.path)
        header = self._checkpoint_header(history.state.time)
        checkpoint.save(
            self.path / checkpoint.NAME, self._storage, self._integrator, history, header
        )
        self._last_saved = time.monotonic()
        self._seconds_to_save = self._last_saved - started

    def _checkpoint_header(self, now: float) -> dict[str, Any]:
        """What identifies the problem up to the time `now`, and what the observers have noted."""
        current_digests = {name: [now, digest.until(now)] for name, digest in self._digests.items()}
        memories = {
            observer.name: observer.memory
            for observer in self._observers
            if observer.memory is not None
        }
        return {
            "identity": checkpoint.identity(self._discretization),
            "upper_bounds": kept_bounds(self._discretization.problem.model),
            "horizon": 0.0,  # The fingerprint samples the data up to this time.
            "fingerprint": self._fingerprint,
            # An integral that was dropped keeps its digest, so that its name keeps its meaning.
            "digests": self._earlier_digests | current_digests,
            "rows": {table.name: len(table.rows) for table in self._tables},
            "observers": memories,
            "warnings": notices.kept(),
        }

    def write_summary(self, history: History, result: Result, message: str | None = None) -> None:
        """Replace summary.json. `message` says why the run has failed or was interrupted."""
        text = summary.as_json(
            scales=history.state.scales,
            relative_regularization=self._integrator.selector.level or 0.0,
            space=self._discretization.space,
            result=result,
            message=message,
        )
        on_root(self._comm, lambda: files.write_text(self.path / summary.NAME, text))

    def _take(self) -> None:
        """Lock the folder, and remove the results that are to be overwritten. On one rank."""
        self._lock = files.lock(self.path)
        files.make_folder(self.path / xdmf.FOLDER)
        if self._output.overwrite:
            with files.writing(self.path):
                for name in _SIGNS_OF_RESULTS:
                    (self.path / name).unlink(missing_ok=True)
                shutil.rmtree(self.path / ASIDE, ignore_errors=True)
