"""Writing files so that a kill or a full disk never leaves half of one."""

import errno
import fcntl
import os
import shutil
import tempfile
from collections.abc import Buffer, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ...base.errors import InputError, OutputError

CASE = "case.toml"
"""The run's case file, with the defaults filled in."""
PASSES = "passes.h5"
"""The record of the last pass, if the solver has chosen the mesh."""
MESH = "adapted.msh"
"""The mesh of that pass."""
NEXT_PASS = "next-pass"
"""The subfolder into which a pass writes until it is complete."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` of the block into an `OutputError` that names the file and the cause."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or choose a "
            "folder that can be written."
        ) from error


def make_folder(path: Path) -> None:
    """Make the folder and its parents, unless they exist."""
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)


def lock(folder: Path) -> int:
    """Make the folder, and keep other runs out of it until the descriptor is closed."""
    require_writable(folder)
    make_folder(folder)
    with writing(folder):
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means that the file system has no locks, and the run does without.
        if error.errno == errno.EWOULDBLOCK:
            os.close(descriptor)
            raise InputError(f"Another run is writing to {folder}.") from None
    return descriptor


def require_free(path: Path, overwrite: bool) -> None:
    """Raise unless a file can be written there, and none is lost without `overwrite`."""
    require_writable(path.parent)
    if not overwrite and path.exists():
        raise InputError(
            f"{path} exists. Choose another place, or ask to overwrite it (--overwrite)."
        )


def require_writable(folder: Path) -> None:
    """Raise unless the folder can be written, or made. It makes none, so call it before work."""
    try:
        lineage = (folder, *folder.absolute().parents)
        nearest_existing = next(path for path in lineage if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest_existing).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another one."
        ) from None


def draft_of(path: Path) -> Path:
    """The hidden name under which a file or a folder is written until it is whole."""
    return path.with_name(f".{path.name}.partial")


def discard(path: Path) -> None:
    """Remove the file if that is possible."""
    with suppress(OSError):
        path.unlink()


def flush_to_disk(file: BinaryIO) -> None:
    """Wait until all that was written to the file is on the disk."""
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write. It replaces `path` in one move, or is removed if the block fails."""
    draft = draft_of(path)
    try:
        yield draft
        draft.replace(path)
    finally:
        discard(draft)


def link(source: Path, path: Path) -> None:
    """Replace `path` in one move by a second name of `source`, or failing that by a copy."""
    with replacing(path) as draft:
        discard(draft)  # A kill may have left one.
        try:
            draft.hardlink_to(source)
        except OSError:
            shutil.copyfile(source, draft)


def write_text(path: Path, text: str) -> None:
    """Replace the file in one move by this text, in UTF-8."""
    write_bytes(path, text.encode())


def write_bytes(path: Path, content: Buffer) -> None:
    """Replace the file in one move."""
    with writing(path), replacing(path) as draft, draft.open("wb") as file:
        file.write(content)
        flush_to_disk(file)
