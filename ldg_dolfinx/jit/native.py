"""Compiling and calling the package's own C files."""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .cache import library

_BUFFER = ctypes.c_char * 0


class Record:
    """A C struct of longs and pointers. It keeps its arrays alive."""

    def __init__(self, *members: int | np.ndarray) -> None:
        self._members = members
        self._words = np.array([m if np.isscalar(m) else address(m) for m in members], np.int64)
        self.pointer = ctypes.c_void_p(address(self._words))


class Native:
    """A C library's functions, for arguments that are longs, doubles, arrays or records."""

    def __init__(self, compiled: ctypes.CDLL) -> None:
        self._compiled = compiled

    def __getattr__(self, name: str) -> Callable[..., int]:
        function = getattr(self._compiled, name)
        setattr(self, name, lambda *arguments: function(*map(_converted, arguments)))
        return getattr(self, name)


@cache
def load(beside: str, name: str, **macros: object) -> Native:
    """The C file `name` in the folder of the module `beside`."""
    defined = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    source = defined + read(beside, name)
    return Native(library(source, lambda: source))


@cache
def lanes() -> int:
    """The cells in a pack. Vectors wider than the processor's compile to slow code."""
    return load(__file__, "lanes.c").lanes()


@cache
def read(beside: str, name: str) -> str:
    """The text with its own headers put in, so that a change in them is compiled."""
    path = Path(beside).parent / name
    text = path.read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda match: read(str(path), match[1]), text)


def address(array: Any) -> int:
    if array.flags.writeable:  # several times faster, which small problems feel
        return ctypes.addressof(_BUFFER.from_buffer(array))
    assert array.flags.c_contiguous
    return array.ctypes.data


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.dtype.char in "di", "C reads arrays as doubles or ints"
        try:
            return _BUFFER.from_buffer(argument)
        except TypeError:  # read-only
            return ctypes.c_void_p(address(argument))
    if isinstance(argument, Record):
        return argument.pointer
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_long(argument)
