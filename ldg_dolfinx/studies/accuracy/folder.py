"""The folder of a run in passes.

Each pass is written to a subfolder, and moved up once it is complete. So the folder always holds
the best result so far.
"""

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
    """The user's folder, with the subfolder of the pass in hand. All ranks must use it together.

    Making one changes nothing on disk, unless a kill has left a pass half moved.

    stored: the pass to resume from, if there is one.
    output: the options for each pass, which direct it to the subfolder.
    """

    def __init__(self, output: Output, domain: Domain) -> None:
        self.path = Path(output.directory or "")
        self._subfolder = self.path / NEXT_PASS
        self._comm = domain.comm
        self._periodic = domain.periodic
        self._lock: int | None = None  # a file descriptor, on rank 0
        self.output = replace(output, directory=self._subfolder, overwrite=True, resume=False)

        if output.resume and on_root(self._comm, self._has_pass_to_move):
            self.take()
            on_root(self._comm, self._move_up)
        self.stored: Pass | None = None
        if earlier_checkpoint(output, self._comm):
            self.stored = on_root(self._comm, self._load)
        self._superseded = Superseded(self.path, FILES, self._comm)
        self._has_published = False

    def keep_times(self, *, same_ending: bool) -> None:
        """Give the passes to come the output times of the stored one too.

        With `same_ending`, they will find its stop or steady state anew, at a time of their own.
        """
        times = self._superseded.times(same_ending=same_ending)
        self.output = replace(self.output, times=[*self.output.times, *times])

    def take(self) -> None:
        """Lock the folder against other runs, unless that has been done."""

        def lock() -> None:
            if self._lock is None:
                self._lock = files.lock(self.path)

        on_root(self._comm, lock)

    def publish(self, record: Pass, entries: dict[str, Any]) -> None:
        """Move the pass in the subfolder up, with its record and these entries in its summary."""

        def write_and_move() -> None:
            if not self.stored:  # A fresh run drops what an earlier, resumed one has set aside.
                shutil.rmtree(self.path / ASIDE, ignore_errors=True)
            summary.amend(self._subfolder / summary.NAME, entries)
            files.write_text(self._subfolder / MESH, as_gmsh(record.level.layout, self._periodic))
            # Once this file exists, a resumed run completes the move if this one does not.
            storage.save(self._subfolder / PASSES, record)
            self._move_up()

        if self.stored and not self._has_published:
            self._superseded.set_aside()
        self._has_published = True
        on_root(self._comm, write_and_move)

    def settle(self) -> list[str]:
        """After the last pass, warn of any results from before the resume that it lacks.

        Those are kept aside. Returns the texts of the warnings.
        """
        return self._superseded.settle()

    def amend(self, entries: dict[str, Any]) -> None:
        """Change these entries in the summary of the published pass."""
        on_root(self._comm, lambda: summary.amend(self.path / summary.NAME, entries))

    def close(self) -> None:
        """Remove the subfolder, unless its pass is still to be moved up, and give up the lock."""
        if self._lock is not None:
            if not self._has_pass_to_move():
                shutil.rmtree(self._subfolder, ignore_errors=True)
            os.close(self._lock)

    def _has_pass_to_move(self) -> bool:
        return os.access(self._subfolder / PASSES, os.F_OK)

    def _load(self) -> Pass:
        if not (self.path / PASSES).exists():
            raise InputError(
                f"The run in {self.path} had a given mesh, and cannot be resumed with an accuracy. "
                "Undo the change, or start in another folder."
            )
        return storage.load(self.path / PASSES)

    def _move_up(self) -> None:
        """Replace the folder's files with the subfolder's, on rank 0.

        This may be repeated after a kill. The pass stays complete in the subfolder, and readers are
        sent there, until all its files are in place.
        """
        new_fields, old_fields = self._subfolder / xdmf.FOLDER, self.path / xdmf.FOLDER
        with files.writing(self.path):
            for series in (xdmf.BULK, xdmf.SURFACE):
                if (new_fields / series.mesh_file).exists():
                    # While the old fields are replaced, the index points into the subfolder.
                    index = xdmf.index_from_above(self._subfolder, series)
                    files.write_bytes(self.path / series.index, index)
                    for path in series.output_files(self.path).values():
                        path.unlink()
            old_fields.mkdir(exist_ok=True)
            for path in new_fields.glob("*.h5"):
                files.link(path, old_fields / path.name)
            for name in FILES:
                if name != PASSES and (self._subfolder / name).exists():
                    files.link(self._subfolder / name, self.path / name)
            # This comes last, since the file marks a pass that is still to be moved.
            (self._subfolder / PASSES).replace(self.path / PASSES)
        shutil.rmtree(self._subfolder, ignore_errors=True)
