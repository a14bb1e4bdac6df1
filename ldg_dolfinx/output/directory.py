"""The folder of one run's results."""

import errno
import fcntl
import os
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

from ..discrete.discretization import Discretization
from ..discrete.sampling import Densities
from ..errors import InputError
from ..parallel import collective, on_root
from ..result import Result
from ..stepping.integrator import Integrator
from . import checkpoint, files, summary, tables, xdmf
from .cell_files import CellFiles
from .fingerprint import fingerprint
from .options import Output

CASE = "case.toml"
_RESULTS = (xdmf.INDEX, *(f"{name}.csv" for name in tables.NAMES), summary.NAME)


def earlier_checkpoint(output: Output, comm: MPI.Comm) -> checkpoint.Checkpoint | None:
    """The checkpoint to resume from. Earlier results are refused unless `output` names them."""
    if output.directory is None:
        return None
    path = Path(output.directory)
    found = on_root(
        comm, lambda: [n for n in (checkpoint.NAME, *_RESULTS) if os.access(path / n, os.F_OK)]
    )
    if output.resume and checkpoint.NAME in found:
        return checkpoint.Checkpoint(path / checkpoint.NAME, comm)
    if found and output.resume:
        raise InputError(f"{path} holds results but no {checkpoint.NAME} to resume from.")
    if found and not output.overwrite:
        raise InputError(
            f"{path} already holds results ({found[0]}). Choose another folder, or ask to resume "
            "or to overwrite them (--resume, --overwrite)."
        )
    return None


class Directory:
    """Making one changes nothing on disk, so that bad input costs no earlier result."""

    def __init__(
        self,
        output: Output,
        discretization: Discretization,
        densities: Densities,
        integrator: Integrator,
        records: Mapping[str, tables.Table],
        earlier: checkpoint.Checkpoint | None,
    ) -> None:
        self.path = Path(output.directory or "")
        self._output, self._integrator, self._tables = output, integrator, records
        self._earlier, self._discretization = earlier, discretization
        basis, species = discretization.basis, discretization.physics.model.species
        self._comm, self._storage = basis.comm, CellFiles(basis)
        self.fields = xdmf.XdmfWriter(self.path, basis, species, densities, self._storage)
        self._horizon = earlier.header["horizon"] if earlier else integrator.time.end or 0.0
        inner = integrator.sizes.nominal.inner_state
        self._fingerprint = fingerprint(discretization, inner, self._horizon)
        self._lock: int | None = None
        self._saved = time.monotonic()
        if earlier:
            earlier.verify(discretization, self._fingerprint)
            earlier.restore(integrator, self._storage)
            on_root(self._comm, lambda: self._read_tables(earlier.header["rows"]))
            for table in records.values():
                table.rows = self._comm.bcast(table.rows)

    def _read_tables(self, counts: dict[str, int]) -> None:
        for name, count in counts.items():
            if count:
                self._tables[name].rows = tables.read_rows(self.path / f"{name}.csv", count)[1]

    def open(self, case: str | None) -> None:
        """Take the folder, and bring it to where the run starts."""
        on_root(self._comm, self._take)
        if self._earlier is None:
            self.save_checkpoint()  # first, so that whatever a kill leaves can be resumed
        self.fields.keep(self._earlier.header["output_times"] if self._earlier else [])

        def start_files() -> None:
            for table in self._tables.values():
                table.start()
            if case is not None:
                files.write_text(self.path / CASE, case)

        on_root(self._comm, start_files)

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def checkpoint_is_due(self) -> bool:
        return time.monotonic() - self._saved >= self._output.checkpoint_seconds

    def save_checkpoint(self) -> None:
        with collective(self._comm):  # the rows that it counts must be on the disk first
            for table in self._tables.values():
                table.sync()
        header = {
            "identity": checkpoint.identity(self._discretization),
            "horizon": self._horizon,
            "fingerprint": self._fingerprint,
            "output_times": self.fields.times,
            "rows": {name: len(table.rows) for name, table in self._tables.items()},
        }
        checkpoint.save(self.path / checkpoint.NAME, self._storage, self._integrator, header)
        self._saved = time.monotonic()

    def write_summary(self, result: Result, message: str | None = None) -> None:
        text = summary.as_json(self._integrator, self._discretization.space, result, message)
        on_root(self._comm, lambda: files.write_text(self.path / summary.NAME, text))

    def _take(self) -> None:
        try:
            (self.path / xdmf.FOLDER).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder {self.path}: {error.strerror}. Choose another one."
            ) from None
        with files.writing(self.path):
            self._lock = os.open(self.path, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno == errno.EWOULDBLOCK:  # else the file system has no locks
                    raise InputError(f"Another run is writing to {self.path}.") from None
            if self._output.overwrite:
                for name in (*_RESULTS, checkpoint.NAME):
                    (self.path / name).unlink(missing_ok=True)
