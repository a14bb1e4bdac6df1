"""The folder of one run's results."""

import os
import shutil
import time
from functools import cache, partial
from pathlib import Path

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
from .observers.catalogue import RECORDS
from .observers.observer import ObservedRun, Observer
from .observers.table import TableObserver
from .result import Result
from .superseded import ASIDE, Superseded

RESULTS = (xdmf.INDEX, *(f"{record.name}.csv" for record in RECORDS), summary.NAME, PASSES, MESH)
FILES = (CASE, checkpoint.NAME, *RESULTS)
_EARLIER = (*RESULTS, f"{NEXT_PASS}/{PASSES}", checkpoint.NAME)
"""Any of these shows that a folder holds results."""
_GRACE = 0.5
"""Seconds. Open MPI kills a second after SIGTERM, so a checkpoint follows each longer step."""
_AFFORDABLE = 5.0
"""The step must also have taken this many times as long as a checkpoint does."""


def earlier_checkpoint(output: Output, comm: MPI.Comm) -> checkpoint.Checkpoint | None:
    """The checkpoint to resume from. Earlier results are refused unless `output` names them."""
    if output.directory is None:
        return None
    path = Path(output.directory)
    found = on_root(comm, lambda: [name for name in _EARLIER if os.access(path / name, os.F_OK)])
    if output.resume and checkpoint.NAME in found:
        earlier = checkpoint.Checkpoint(path / checkpoint.NAME, comm)
        if not earlier.of_a_run:
            raise InputError(
                f"{path} holds a state of a branch. Start from it with `from` instead."
            )
        return earlier
    if found and output.resume:
        raise InputError(f"{path} holds results but no {checkpoint.NAME} to resume from.")
    if found and not output.overwrite:
        raise InputError(
            f"{path} already holds results ({found[0]}). Choose another folder, or ask to resume "
            "or to overwrite them (--resume, --overwrite)."
        )
    return None


class Directory:
    """Making one changes nothing on disk, so that bad input costs no earlier result.

    times: the output times of the run that it resumes, which a kill may have left beyond the
        checkpoint.

    A run that is `rewound` starts again at t = 0, since its upper bounds have changed.
    """

    def __init__(
        self,
        scene: ObservedRun,
        observers: list[Observer],
        earlier: checkpoint.Checkpoint | None,
        *,
        rewound: bool,
    ) -> None:
        self._output, self._integrator = scene.output, scene.method.integrator
        self.path, self._observers = Path(scene.output.directory or ""), observers
        self._records = [observer for observer in observers if isinstance(observer, TableObserver)]
        self._resumes, self._discretization = earlier is not None, scene.discretization
        self._comm = scene.discretization.basis.comm
        self._storage = CellFiles(scene.discretization.basis)
        inner = scene.method.integrator.sizes.nominal.inner_state
        self._samples = cache(partial(fingerprint, scene.discretization, inner))
        self._fingerprint = self._samples(0.0)  # the digests see to later times
        self._digests = digests(scene.discretization, scene.output.integrals)
        self._earlier_digests = earlier.header["digests"] if earlier else {}
        self._lock: int | None = None
        self._saved = self._asked = time.monotonic()
        self._saving = 0.0
        self._superseded = Superseded(self.path, FILES, self._comm)
        self.times = self._superseded.times() if earlier else []
        self._rewound = rewound
        if earlier and rewound:
            earlier.verify(self._discretization, None, self._digests)
            notices.warn(
                "The new data can carry a species beyond the upper bound that the stored run kept. "
                "The run is therefore computed again from t = 0."
            )
        elif earlier:
            self._restore(earlier)

    def _restore(self, earlier: checkpoint.Checkpoint) -> None:
        header = earlier.header
        earlier.verify(self._discretization, self._samples(header["horizon"]), self._digests)
        notices.kept()[:] = dict.fromkeys(header["warnings"] + notices.kept())
        for observer in self._observers:
            observer.memory = header["observers"].get(observer.name, observer.memory)
        for record in self._records:
            if count := header["rows"].get(record.name):
                read = partial(csv_files.read_rows, self.path / f"{record.name}.csv", count)
                record.restore(*on_root(self._comm, read))

    def open(self, history: History, case: str | None) -> None:
        """Take the folder, and bring it to where the run starts."""
        on_root(self._comm, self._take)
        if self._resumes and self._superseded.reached() > history.state.time:
            self._superseded.set_aside()
        if self._rewound or not self._resumes:
            self.save_checkpoint(history)  # first, so that whatever a kill leaves can be resumed
        for observer in self._observers:
            observer.open()
        if case is not None:
            on_root(self._comm, lambda: files.write_text(self.path / CASE, case))

    def settle(self) -> list[str]:
        """Once the run has ended, warn of earlier results that it lacks, and return the texts."""
        return self._superseded.settle()

    def close(self) -> None:
        for observer in self._observers:
            observer.close()
        if self._lock is not None:
            os.close(self._lock)

    def checkpoint_is_due(self) -> bool:
        """Ask after each step."""
        now = time.monotonic()
        step, self._asked = now - max(self._asked, self._saved), now
        long = step > max(_GRACE, _AFFORDABLE * self._saving)
        return bool(
            largest(self._comm, long or now - self._saved >= self._output.checkpoint_seconds)
        )

    def save_checkpoint(self, history: History) -> None:
        started = time.monotonic()
        with collective(self._comm):  # the rows that it counts must be on the disk first
            for record in self._records:
                if record.path and record.rows:
                    csv_files.sync(record.path)
        now = history.state.time
        header = {
            "identity": checkpoint.identity(self._discretization),
            "upper_bounds": kept_bounds(self._discretization.problem.model),
            "horizon": 0.0,
            "fingerprint": self._fingerprint,
            "digests": self._earlier_digests
            | {name: [now, digest.until(now)] for name, digest in self._digests.items()},
            "rows": {record.name: len(record.rows) for record in self._records},
            "observers": {o.name: o.memory for o in self._observers if o.memory is not None},
            "warnings": notices.kept(),
        }
        checkpoint.save(
            self.path / checkpoint.NAME, self._storage, self._integrator, history, header
        )
        self._saved = time.monotonic()
        self._saving = self._saved - started

    def write_summary(self, history: History, result: Result, message: str | None = None) -> None:
        text = summary.as_json(
            history.state.scales,
            self._integrator.selector.level or 0.0,
            self._discretization.space,
            result,
            message,
        )
        on_root(self._comm, lambda: files.write_text(self.path / summary.NAME, text))

    def _take(self) -> None:
        self._lock = files.lock(self.path)
        files.make_folder(self.path / xdmf.FOLDER)
        with files.writing(self.path):
            if self._output.overwrite:
                for name in _EARLIER:
                    (self.path / name).unlink(missing_ok=True)
                shutil.rmtree(self.path / ASIDE, ignore_errors=True)
