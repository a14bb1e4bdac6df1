"""The on-disk cache of compiled code. A killed compile never blocks the next run."""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import dolfinx
import ffcx.codegeneration

from ..errors import SetupError

_FLAGS = ["-std=gnu17", "-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"]
if platform.machine() == "x86_64":
    _FLAGS += ["-march=native", "-mprefer-vector-width=512"]
_loaded: dict[str, ctypes.CDLL] = {}


@cache
def directory() -> Path:
    path = dolfinx.jit.get_options()["cache_dir"] / "ldg-dolfinx"
    with suppress(OSError):
        path.mkdir(parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise SetupError(
            f"The cache of compiled code, {path}, is not writable. "
            "Set XDG_CACHE_HOME to a folder that is."
        )
    return path


def compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(command[0]) is None:
        raise SetupError(
            f"Forms are compiled at run time, and the C compiler '{command[0]}' was not found. "
            "Install one (Debian, Ubuntu: apt install gcc python3-dev) or name it in CC."
        )
    return command


@contextmanager
def lock(name: str) -> Iterator[None]:
    """Exclude other processes. The system frees the lock when its holder dies."""
    with (directory() / f"{name}.lock").open("w") as file:
        with suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


@cache
def _processor() -> str:
    """What the compiled code may rely on. Unlike nodes of a cluster can share a cache."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith("flags")), platform.machine())
    return platform.node()


def library(signature: str, source: Callable[[], str], *flags: str) -> ctypes.CDLL:
    """Load the C library with this signature, compiling `source()` if it is new."""
    key = hashlib.sha256(f"{signature}{_FLAGS}{flags}{_processor()}".encode()).hexdigest()[:32]
    if key not in _loaded:
        path = directory() / f"{key}.so"
        if not path.exists():
            with lock(key):
                if not path.exists():
                    _compile(source(), path, [*_FLAGS, *flags])
        _loaded[key] = ctypes.CDLL(str(path))
    return _loaded[key]


def _compile(source: str, path: Path, flags: list[str]) -> None:
    partial = path.with_suffix(f".{platform.node()}.{os.getpid()}")
    include = ffcx.codegeneration.get_include_path()
    command = [*compiler(), *flags, "-shared", "-fPIC", "-I", include, "-x", "c", "-", "-lm"]
    run = subprocess.run(
        [*command, "-o", partial], input=source, capture_output=True, encoding="utf-8"
    )
    if run.returncode:
        raise SetupError(f"The C compiler failed:\n{run.stderr[-2000:]}")
    partial.replace(path)
