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

_NOTE = "note.json"
_loaded: dict[str, Future[ctypes.CDLL]] = {}


def entry(key: str, build: Callable[[Path], object]) -> Path:
    """The folder of this key, which `build` fills if it is new or damaged."""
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
    """The library with this C source. If it is new, it is compiled while the caller goes on."""
    options = [*toolchain.flags(), *flags]
    key = toolchain.key(source, options)
    if key not in _loaded or (_loaded[key].done() and _loaded[key].exception()):
        options += [f"-I{folder}" for folder in headers]
        thread = ThreadPoolExecutor(1)  # a lasting pool would hang in a forked process
        _loaded[key] = thread.submit(_load, key, source, name, options)
        thread.shutdown(wait=False)
    return _loaded[key]


def _load(key: str, source: str, name: str, options: list[str]) -> ctypes.CDLL:
    path = entry(key, lambda draft: _compile(source, draft / name, options)) / name
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise SetupError(
            f"Compiled code cannot be loaded: {error}. If that file system forbids programs, "
            "set XDG_CACHE_HOME to a folder on another."
        ) from error


def note(signature: str, make: Callable[[], Any]) -> Any:
    """The JSON value `make()`, which may depend on this signature and on the package alone."""
    folder = entry(
        toolchain.key(signature, _package_digest()),
        lambda draft: (draft / _NOTE).write_text(json.dumps(make()), encoding="utf-8"),
    )
    return json.loads((folder / _NOTE).read_bytes())


@cache
def _package_digest() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    texts = [ufl.__version__.encode(), *(path.read_bytes() for path in sources)]
    return hashlib.sha256(b"".join(texts)).hexdigest()


def _publish(folder: Path, build: Callable[[Path], object]) -> None:
    aside = Path(tempfile.mkdtemp(dir=folder.parent, prefix="draft-"))
    try:
        draft = aside / "new"
        draft.mkdir()
        build(draft)
        (draft / "checksum").write_text(_checksum(draft))
        try:
            draft.rename(folder)
        except OSError:
            if not _is_whole(folder):  # else another process was faster
                _repair(folder, draft)
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _repair(folder: Path, draft: Path) -> None:
    """Replace the files one by one, so that none is ever missing for a process that reads them."""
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
    """Of the libraries and notes, and of the names of all that was built with them."""
    paths = sorted(path for path in folder.iterdir() if path.name != "checksum")
    parts = [p.read_bytes() if p.suffix in (".so", ".json") else p.name.encode() for p in paths]
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder).encode()
    except OSError:
        return False


def _compile(source: str, path: Path, flags: list[str]) -> None:
    # Not through a pipe, whose signal would end the run in silence if the compiler did not read it.
    (file := path.with_suffix(".c")).write_text(source, encoding="utf-8")
    command = [*toolchain.compiler(), *flags, "-shared", "-fPIC", str(file), "-lm", "-o", str(path)]
    run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")
    if run.returncode:
        remedy = " It needs Python's headers (Debian, Ubuntu: apt install python3-dev)."
        raise SetupError(
            f"The C compiler failed.{remedy * ('Python.h' in run.stderr)}\n{run.stderr[-2000:]}"
        )
