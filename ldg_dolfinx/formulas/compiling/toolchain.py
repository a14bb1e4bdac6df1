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
    """The folder of the cache, which lies within that of DOLFINx."""
    # The path is absolute, since CFFI changes the working folder while other threads compile.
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
    """The command that runs the C compiler. It raises if there is no such program."""
    command = shlex.split(_compiler_name())
    if shutil.which(command[0]) is None:
        raise SetupError(
            f"Forms are compiled at run time, and the C compiler '{command[0]}' was not found. "
            "Install one (Debian, Ubuntu: apt install gcc python3-dev) or name it in CC."
        )
    return command


@cache
def flags() -> list[str]:
    """The compiler's flags for the kernels and for the package's own C files."""
    chosen = ["-std=gnu17", "-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"]
    is_x86 = platform.machine() == "x86_64"
    if is_x86:
        chosen += ["-march=native", "-mprefer-vector-width=512"]
    if "clang" in _compiler_version().lower():
        if is_x86 and platform.libc_ver()[0] == "glibc":
            chosen.append("-fveclib=libmvec")
    elif "Free Software Foundation" in _compiler_version():
        # A call that GCC moves or copies into a branch stays scalar. These flags prevent that.
        # Pragmas to the same effect would stop GCC 11.
        chosen += ["-fno-tree-sink", "-fno-thread-jumps"]
    return chosen


def key(*parts: object) -> str:
    """A name for compiled code that depends on these, on the compiler and on the processor."""
    return _digest(parts, _compiler_name(), _compiler_version(), _processor())


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _compiler_name() -> str:
    return os.environ.get("CC", "").strip() or "cc"


@cache
def _compiler_version() -> str:
    """What the compiler prints for `--version`.

    That is also noted in the cache. So a node without the compiler can use what the last node that
    had it compiled.
    """
    note = directory() / f"compiler-{_digest(_compiler_name())}.txt"
    noted = note.read_text(encoding="utf-8") if note.exists() else ""
    try:
        run = subprocess.run(
            [*compiler(), "--version"],
            capture_output=True,
            text=True,
            errors="replace",
            env={**os.environ, "LC_ALL": "C"},
        )
    except (SetupError, OSError):
        return noted
    if run.stdout != noted:
        with suppress(OSError):
            draft = note.with_suffix(f".{platform.node()}.{os.getpid()}")
            draft.write_text(run.stdout, encoding="utf-8")
            draft.replace(note)
    return run.stdout


@cache
def _processor() -> str:
    """The processor's features, on which compiled code may rely, or else the node's name.

    With these in the keys, a cluster's nodes can share a cache even if their processors differ.
    """
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = (line for line in lines if line.startswith(("flags", "Features")))
        return next(features, platform.machine())
    return platform.node()
