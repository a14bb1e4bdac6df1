"""The C compiler, the processor, and the folder in which what they make is kept."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import dolfinx

from ...base.errors import SetupError


@cache
def directory() -> Path:
    # Absolute, since CFFI changes the working folder while other threads may be compiling.
    path = dolfinx.jit.get_options()["cache_dir"].absolute() / "ldg-dolfinx"
    with suppress(OSError):
        path.mkdir(parents=True, exist_ok=True)
    if not os.access(path, os.W_OK):
        raise SetupError(
            f"The cache of compiled code, {path}, is not writable. "
            "Set XDG_CACHE_HOME to a folder that is."
        )
    return path


def compiler() -> list[str]:
    command = shlex.split(_named())
    if shutil.which(command[0]) is None:
        raise SetupError(
            f"Forms are compiled at run time, and the C compiler '{command[0]}' was not found. "
            "Install one (Debian, Ubuntu: apt install gcc python3-dev) or name it in CC."
        )
    return command


@cache
def flags() -> list[str]:
    """For the kernels and the package's own C files."""
    found = ["-std=gnu17", "-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"]
    x86 = platform.machine() == "x86_64"
    found += ["-march=native", "-mprefer-vector-width=512"] * x86
    if "clang" in _version().lower():
        return found + ["-fveclib=libmvec"] * (x86 and platform.libc_ver()[0] == "glibc")
    # A call that is moved or copied into a branch stays scalar. Pragmas for this would stop GCC 11.
    return found + ["-fno-tree-sink", "-fno-thread-jumps"] * (
        "Free Software Foundation" in _version()
    )


def key(*parts: object) -> str:
    """A name for compiled code that depends on these, on the compiler and on the processor."""
    return _digest(parts, _named(), _version(), _processor())


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _named() -> str:
    return os.environ.get("CC", "").strip() or "cc"


@cache
def _version() -> str:
    """A node without the compiler uses what the last one that had it compiled."""
    note = directory() / f"compiler-{_digest(_named())}.txt"
    known = note.read_text(encoding="utf-8") if note.exists() else ""
    try:
        command, plain = [*compiler(), "--version"], {**os.environ, "LC_ALL": "C"}
        run = subprocess.run(command, capture_output=True, text=True, errors="replace", env=plain)
    except (SetupError, OSError):
        return known
    if run.stdout != known:
        with suppress(OSError):
            draft = note.with_suffix(f".{platform.node()}.{os.getpid()}")
            draft.write_text(run.stdout, encoding="utf-8")
            draft.replace(note)
    return run.stdout


@cache
def _processor() -> str:
    """What the compiled code may rely on. Unlike nodes of a cluster can share a cache."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = (line for line in lines if line.startswith(("flags", "Features")))
        return next(features, platform.machine())
    return platform.node()
