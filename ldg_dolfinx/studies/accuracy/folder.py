"""The folder of a run in passes. Each pass is written apart, and moved up once it is whole."""

import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...base.errors import InputError
from ...base.parallel import on_root
from ...mesh.domain import Domain
from ...mesh.files.writing import as_gmsh
from ...results import summary
from ...results.directory import FILES, earlier_checkpoint
from ...results.files import files, xdmf
from ...results.files.files import MESH, NEXT_PASS, PASSES
from ...results.files.options import Output
from ...results.superseded import ASIDE, Superseded
from . import storage
from .storage import Pass


class Folder:
    """Making one changes nothing on disk, unless a kill has left a pass half moved.

    stored: the pass to resume from.
    output: the options of each pass.
    """

    def __init__(self, output: Output, domain: Domain) -> None:
        self.path, self._comm, self._periodic = (
            Path(output.directory or ""),
            domain.comm,
            domain.periodic,
        )
        self._apart, self._lock = self.path / NEXT_PASS, -1
        self.output = replace(output, directory=self._apart, overwrite=True, resume=False)
        if output.resume and on_root(self._comm, lambda: os.access(self._apart / PASSES, os.F_OK)):
            self.take()
            on_root(self._comm, self._move_up)
        self.stored: Pass | None = None
        if earlier_checkpoint(output, self._comm):
            self.stored = on_root(self._comm, self._load)
        self._superseded = Superseded(self.path, FILES, self._comm)
        self._replaced = False

    def keep_times(self, *, same_ending: bool) -> None:
        """Give the passes to come the output times of the stored one too."""
        times = self._superseded.times(same_ending=same_ending)
        self.output = replace(self.output, times=[*self.output.times, *times])

    def take(self) -> None:
        def lock() -> None:
            if self._lock < 0:
                self._lock = files.lock(self.path)

        on_root(self._comm, lock)

    def publish(self, record: Pass, entries: dict[str, Any]) -> None:
        """`entries` are for the summary."""

        def publish() -> None:
            if not self.stored:
                shutil.rmtree(self.path / ASIDE, ignore_errors=True)
            summary.amend(self._apart / summary.NAME, entries)
            files.write_text(self._apart / MESH, as_gmsh(record.level.layout, self._periodic))
            storage.save(self._apart / PASSES, record)  # from here on, the move will be completed
            self._move_up()

        if self.stored and not self._replaced:
            self._superseded.set_aside()
        self._replaced = True
        on_root(self._comm, publish)

    def settle(self) -> list[str]:
        """After the last pass, warn of earlier results that it lacks, and return the texts."""
        return self._superseded.settle()

    def amend(self, entries: dict[str, Any]) -> None:
        on_root(self._comm, lambda: summary.amend(self.path / summary.NAME, entries))

    def close(self) -> None:
        if self._lock >= 0:
            if not os.access(self._apart / PASSES, os.F_OK):
                shutil.rmtree(self._apart, ignore_errors=True)
            os.close(self._lock)

    def _load(self) -> Pass:
        if not (self.path / PASSES).exists():
            raise InputError(
                f"The run in {self.path} had a given mesh, and cannot be resumed with an accuracy. "
                "Undo the change, or start in another folder."
            )
        return storage.load(self.path / PASSES)

    def _move_up(self) -> None:
        """It may be repeated. The pass stays whole where it is, and readers are sent there, until
        all its files are in place."""
        new, old = self._apart / xdmf.FOLDER, self.path / xdmf.FOLDER
        with files.writing(self.path):
            if (new / "mesh.h5").exists():
                files.write_bytes(self.path / xdmf.INDEX, xdmf.index_from_above(self._apart))
                for path in old.glob("[0-9]*.h5"):
                    if path.stem.isdigit():
                        path.unlink()
            old.mkdir(exist_ok=True)
            for path in new.glob("*.h5"):
                files.link(path, old / path.name)
            for name in FILES:
                if name != PASSES and (self._apart / name).exists():
                    files.link(self._apart / name, self.path / name)
            (self._apart / PASSES).replace(self.path / PASSES)
        shutil.rmtree(self._apart, ignore_errors=True)
