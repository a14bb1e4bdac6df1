"""The on-disk cache of compiled code.

Each entry is a folder that is built aside and then renamed, so no process sees half of one, with
or without locks. An entry that fails its checksum is built again.
"""

import ctypes
import fcntl
import hashlib
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import ffcx.codegeneration

from ..errors import SetupError
from . import toolchain

_loaded: dict[str, ctypes.CDLL] = {}


def entry(key: str, build: Callable[[Path], object]) -> Path:
    """The folder of this key, which `build` fills if it is new or damaged."""
    folder = toolchain.directory() / key
    if not _is_whole(folder):
        try:
            with _lock(key):
                if not _is_whole(folder):
                    _publish(folder, build)
        except OSError as error:
            raise SetupError(
                f"Cannot write to the cache of compiled code, {folder.parent}: "
                f"{error.strerror or error}. Free some space, or set XDG_CACHE_HOME."
            ) from error
    return folder


def library(signature: str, source: Callable[[], str], *flags: str) -> ctypes.CDLL:
    """Load the C library with this signature, compiling `source()` if it is new."""
    options = [*toolchain.flags(), *flags]
    key = toolchain.key(signature, options)
    if key not in _loaded:
        path = entry(key, lambda draft: _compile(source(), draft / "code.so", options)) / "code.so"
        try:
            _loaded[key] = ctypes.CDLL(str(path))
        except OSError as error:
            raise SetupError(
                f"Compiled code cannot be loaded: {error}. If that file system forbids programs, "
                "set XDG_CACHE_HOME to a folder on another."
            ) from error
    return _loaded[key]


@contextmanager
def _lock(key: str) -> Iterator[None]:
    """It only saves processes from doing the same work. The system frees it if its holder dies."""
    with (toolchain.directory() / f"{key}.lock").open("w") as file:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _publish(folder: Path, build: Callable[[Path], object]) -> None:
    aside = Path(tempfile.mkdtemp(dir=folder.parent, prefix="draft-"))
    try:
        draft = aside / "new"
        draft.mkdir()
        build(draft)
        (draft / "checksum").write_text(_checksum(draft))
        if folder.exists() and not _is_whole(folder):
            with suppress(FileNotFoundError):
                folder.rename(aside / "damaged")
        try:
            draft.rename(folder)
        except OSError:
            if not _is_whole(folder):  # else another process was faster
                raise
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _checksum(folder: Path) -> str:
    """Of the libraries, and of the names of all that was built with them."""
    paths = sorted(path for path in folder.iterdir() if path.name != "checksum")
    parts = [path.read_bytes() if path.suffix == ".so" else path.name.encode() for path in paths]
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder).encode()
    except OSError:
        return False


def _compile(source: str, path: Path, flags: list[str]) -> None:
    include = ffcx.codegeneration.get_include_path()
    command = [*toolchain.compiler(), *flags, "-shared", "-fPIC", "-I", include, "-x", "c", "-"]
    run = subprocess.run(
        [*command, "-lm", "-o", path], input=source, capture_output=True, encoding="utf-8"
    )
    if run.returncode:
        raise SetupError(f"The C compiler failed:\n{run.stderr[-2000:]}")
