"""Compiling C, and calling its functions with numbers and arrays."""

import ctypes
import re
import sysconfig
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from pathlib import Path

import numpy as np

from .cache import library

_FUNCTION = re.compile(r"^(void|long) (\w+)\(([^)]*)\) \{", re.MULTILINE)
_TYPES = """
typedef union { long l; double r; void* p; } Word;
typedef struct { long (*entry)(const Word*); const char *kinds, *name; } Routine;
"""


class Struct(np.ndarray):
    """A C struct of longs and pointers. It keeps its arrays alive, and its `owner`."""

    owner: object
    _members: tuple[int | np.ndarray, ...]

    def __new__(cls, *members: int | np.ndarray) -> "Struct":
        words = [address(m) if isinstance(m, np.ndarray) else m for m in members]
        record = np.array(words, np.int64).view(cls)
        record._members = members
        return record


class Library:
    """Each function of the C `source` that is not static becomes an attribute."""

    def __init__(self, source: str, *flags: str) -> None:
        self._compiled = library(source + _routines(source), *flags)
        _start_calls()

    def __getattr__(self, name: str) -> Callable[..., int]:
        routine = ctypes.c_char.in_dll(self._compiled.result(), f"routine_{name}")
        setattr(self, name, calls().wrap(ctypes.addressof(routine), np.ndarray))
        return getattr(self, name)

    def address_of(self, name: str) -> int:
        """For other C code that calls the function."""
        return ctypes.cast(self._compiled.result()[name], ctypes.c_void_p).value or 0


@cache
def load(beside: str, name: str, **macros: object) -> Library:
    """The C file `name` in the folder of the module `beside`."""
    defined = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    return Library(defined + read(beside, name))


@cache
def lanes() -> int:
    """The cells in a pack. Vectors wider than the processor's compile to slow code."""
    return calls().lanes()


@cache
def read(beside: str, name: str) -> str:
    """The text with its own headers put in, so that a change in them is compiled."""
    path = Path(beside).parent / name
    text = path.read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda match: read(str(path), match[1]), text)


def address(array: np.ndarray) -> int:
    assert array.flags.c_contiguous
    return array.ctypes.data


@cache
def calls() -> ctypes.CDLL:
    """The functions of calls.c."""
    found = ctypes.PyDLL(_start_calls().result()._name)
    found.wrap.argtypes, found.wrap.restype = [ctypes.c_void_p, ctypes.py_object], ctypes.py_object
    found.record_into.argtypes, found.record_into.restype = [ctypes.py_object], None
    found.entry_to_python.restype = ctypes.c_void_p
    return found


def _start_calls() -> Future[ctypes.CDLL]:
    versions = f"/* {sysconfig.get_config_var('SOABI')}, NumPy {np.__version__} */\n"
    headers = sysconfig.get_path("include"), sysconfig.get_path("platinclude"), np.get_include()
    return library(versions + read(__file__, "calls.c"), name="calls.so", headers=headers)


def _routines(source: str) -> str:
    """What calls.c needs to know of each function."""
    lines = [_TYPES]
    for result, name, parameters in _FUNCTION.findall(source):
        kinds = "".join(map(_kind, parameters.split(",")))
        words = ", ".join(f"w[{k}].{kind if kind in 'lr' else 'p'}" for k, kind in enumerate(kinds))
        value = f"{name}({words})" + ", 0" * (result == "void")
        lines.append(f"static long entry_{name}(const Word* w) {{ return {value}; }}")
        lines.append(f'const Routine routine_{name} = {{entry_{name}, "{kinds}", "{name}"}};')
    return "\n".join(lines)


def _kind(parameter: str) -> str:
    kinds = {"long": "l", "double": "r", "double*": "d", "int*": "i", "double**": "*"}
    return kinds.get(parameter.replace("const ", "").split()[0], "p")
