"""Writing files so that a kill or a full disk never leaves half of one."""

import errno
import fcntl
import os
import shutil
import tempfile
from collections.abc import Buffer, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...base.errors import InputError, OutputError

CASE, PASSES, MESH = "case.toml", "passes.h5", "adapted.msh"
NEXT_PASS = "next-pass"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file and the cause if writing fails."""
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
        if error.errno == errno.EWOULDBLOCK:  # else the file system has no locks
            os.close(descriptor)
            raise InputError(f"Another run is writing to {folder}.") from None
    return descriptor


def require_free(path: Path, overwrite: bool) -> None:
    require_writable(path.parent)
    if not overwrite and path.exists():
        raise InputError(
            f"{path} exists. Choose another place, or ask to overwrite it (--overwrite)."
        )


def require_writable(folder: Path) -> None:
    """Before any work is done. It makes no folder."""
    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another one."
        ) from None


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def link(source: Path, path: Path) -> None:
    """Replace `path` in one move by a second name of `source`, or failing that by a copy."""
    draft = draft_of(path)
    discard(draft)
    try:
        try:
            draft.hardlink_to(source)
        except OSError:
            shutil.copyfile(source, draft)
        draft.replace(path)
    finally:
        discard(draft)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, content: Buffer) -> None:
    """Replace the file in one move."""
    draft = draft_of(path)
    with writing(path):
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            discard(draft)
