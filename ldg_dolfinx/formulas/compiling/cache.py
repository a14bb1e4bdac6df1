"""The on-disk cache of compiled code.

Each entry is a folder that is built aside and then renamed, so no process sees half of one. An
entry that fails its checksum is built again.

A process that misses an entry builds it itself, even if another is already doing so. Waiting for
that one could be for ever: it may be stopped, or be a rank whose compiling thread cannot run while
its main thread waits for this rank in PETSc.
"""

import ctypes
import hashlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import ufl

from ...base.errors import SetupError
from . import toolchain

_NOTE_FILE = "note.json"
_CHECKSUM_FILE = "checksum"
_QUOTED_CHARACTERS = 2000
"""So much of the end of a failed compiler's output goes into the message."""
_loaded: dict[str, Future[ctypes.CDLL]] = {}
"""The libraries that this process has asked for, by their keys."""


def entry(key: str, build: Callable[[Path], object]) -> Path:
    """The folder of this key. If it is missing or damaged, `build(folder)` fills a new one."""
    folder = toolchain.directory() / key
    if not _is_whole(folder):
        try:
            _publish(folder, build)
        except OSError as error:
            raise SetupError(
                f"Cannot write to the cache of compiled code, {folder.parent}: "
                f"{error.strerror or error}. Free some space, or set XDG_CACHE_HOME."
            ) from error
    return folder


def library(
    source: str, *flags: str, name: str = "code.so", headers: Sequence[str] = ()
) -> Future[ctypes.CDLL]:
    """The library with this C source. If it is new, it is compiled while the caller goes on.

    `name` is that of its file, and `headers` are folders in which to look for included files.
    """
    options = [*toolchain.flags(), *flags]
    key = toolchain.key(source, options)
    has_failed = key in _loaded and _loaded[key].done() and _loaded[key].exception()
    if key not in _loaded or has_failed:
        options += [f"-I{folder}" for folder in headers]
        thread = ThreadPoolExecutor(1)  # A lasting pool would hang in a forked process.
        _loaded[key] = thread.submit(_load, key, source, name, options)
        thread.shutdown(wait=False)
    return _loaded[key]


def _load(key: str, source: str, name: str, options: list[str]) -> ctypes.CDLL:
    """Load the library of this key, after compiling it if the cache does not have it."""
    path = entry(key, lambda draft: _compile(source, draft / name, options)) / name
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise SetupError(
            f"Compiled code cannot be loaded: {error}. If that file system forbids programs, "
            "set XDG_CACHE_HOME to a folder on another."
        ) from error


def note(signature: str, make: Callable[[], Any]) -> Any:
    """The value of `make()`, which is kept on disk as JSON.

    It must depend on nothing but this signature, the package's Python code and UFL's version.
    """
    folder = entry(
        toolchain.key(signature, _package_digest()),
        lambda draft: (draft / _NOTE_FILE).write_text(json.dumps(make()), encoding="utf-8"),
    )
    return json.loads((folder / _NOTE_FILE).read_bytes())


@cache
def _package_digest() -> str:
    """A hash of all the package's Python files and of UFL's version."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    texts = [ufl.__version__.encode(), *(path.read_bytes() for path in sources)]
    return hashlib.sha256(b"".join(texts)).hexdigest()


def _publish(folder: Path, build: Callable[[Path], object]) -> None:
    """Build an entry in a private draft, and then move it to its folder."""
    aside = Path(tempfile.mkdtemp(dir=folder.parent, prefix="draft-"))
    try:
        draft = aside / "new"
        draft.mkdir()
        build(draft)
        (draft / _CHECKSUM_FILE).write_text(_checksum(draft))
        try:
            draft.rename(folder)
        except OSError:
            # The folder exists. If it is whole, another process has been faster.
            if not _is_whole(folder):
                _repair(folder, draft)
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _repair(folder: Path, draft: Path) -> None:
    """Replace a damaged entry file by file, so that a process that reads it never misses one."""
    if folder.is_file():
        folder.unlink(missing_ok=True)
    folder.mkdir(exist_ok=True)
    names = {path.name for path in draft.iterdir()}
    for name in names:
        (draft / name).replace(folder / name)
    for path in folder.iterdir():
        if path.name not in names:
            path.unlink(missing_ok=True)


def _checksum(folder: Path) -> str:
    """A hash of the contents of an entry's libraries and notes, and of its other files' names."""
    paths = sorted(path for path in folder.iterdir() if path.name != _CHECKSUM_FILE)
    parts = [p.read_bytes() if p.suffix in (".so", ".json") else p.name.encode() for p in paths]
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _is_whole(folder: Path) -> bool:
    """Whether an entry exists and matches its checksum."""
    try:
        return (folder / _CHECKSUM_FILE).read_bytes() == _checksum(folder).encode()
    except OSError:
        return False


def _compile(source: str, path: Path, flags: list[str]) -> None:
    """Compile C to a shared library at this path."""
    # The source goes into a file. A pipe that the compiler did not read would send a signal, which
    # would end the run in silence.
    file = path.with_suffix(".c")
    file.write_text(source, encoding="utf-8")
    command = [*toolchain.compiler(), *flags, "-shared", "-fPIC", str(file), "-lm", "-o", str(path)]
    run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")
    if run.returncode:
        message = "The C compiler failed."
        if "Python.h" in run.stderr:
            message += " It needs Python's headers (Debian, Ubuntu: apt install python3-dev)."
        raise SetupError(f"{message}\n{run.stderr[-_QUOTED_CHARACTERS:]}")
