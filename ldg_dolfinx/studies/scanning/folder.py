"""The folder of a scan: its table, and the record from which it is resumed."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

from ...base.errors import InputError
from ...base.parallel import on_root
from ...results.files import csv_files, files
from .rows import Point, Row, as_table

_FORMAT = 1
_TABLE = "scan.csv"
_RECORD = "scan.json"
PICTURE = "scan.png"
SCAN_FILES = (_TABLE, _RECORD, PICTURE)


class ScanFolder:
    """It keeps the rows of a scan on disk. All ranks must use it together.

    `identity` is a text that changes whenever the case does.
    """

    def __init__(
        self, path: Path, parameters: Sequence[str], identity: str, comm: MPI.Comm
    ) -> None:
        self.path = path
        self._parameters = list(parameters)
        self._identity = identity
        self._comm = comm
        self._lock: int | None = None  # a file descriptor, on rank 0

    def open(self, *, resume: bool, overwrite: bool) -> dict[Point, Row]:
        """Lock the folder against other runs, and return the rows to resume from."""

        def lock_and_read() -> dict[Point, Row]:
            has_record = resume and (self.path / _RECORD).exists()
            if not has_record:
                for name in (_TABLE, _RECORD):
                    files.require_free(self.path / name, overwrite)
            self._lock = files.lock(self.path)
            return self._read() if has_record else {}

        return on_root(self._comm, lock_and_read)

    def save(self, rows: Mapping[Point, Row]) -> None:
        """Replace the record and the table by these rows."""

        def write() -> None:
            record = {
                "format": _FORMAT,
                "case": self._identity,
                "parameters": self._parameters,
                "runs": [{"values": point, **row._asdict()} for point, row in rows.items()],
            }
            files.discard(self.path / PICTURE)  # It shows other rows.
            files.write_text(self.path / _RECORD, json.dumps(record, ensure_ascii=False) + "\n")
            table = as_table(self._parameters, rows)
            lines = zip(*(column.tolist() for column in table.values()), strict=True)
            csv_files.write_csv(self.path / _TABLE, list(table), lines)

        on_root(self._comm, write)

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def _read(self) -> dict[Point, Row]:
        path = self.path / _RECORD
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if record["format"] != _FORMAT:
                raise ValueError(f"format {record['format']} needs a newer ldg-dolfinx")
            identity, parameters = record["case"], record["parameters"]
            rows = {
                tuple(run["values"]): Row(run["status"], run["message"], run["numbers"])
                for run in record["runs"]
            }
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"Cannot read {path}: {error}") from error
        advice = "Undo the change, or start in another folder."
        if parameters != self._parameters:
            raise InputError(f"The scan in {self.path} is over {', '.join(parameters)}. {advice}")
        if identity != self._identity:
            raise InputError(f"The case has changed since the scan in {self.path}. {advice}")
        return rows
