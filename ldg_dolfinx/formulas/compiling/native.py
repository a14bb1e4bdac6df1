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

_EXPORTED_FUNCTION = re.compile(r"^(void|long) (\w+)\(([^)]*)\) \{", re.MULTILINE)
"""The start of a C function that Python can call: its result's type, its name, its parameters."""
_KIND_OF_TYPE = {"long": "l", "double": "r", "double*": "d", "int*": "i", "double**": "*"}
"""The letters of routine.h for the types of parameters. Any other type has the letter p."""
_MEMBER_OF_KIND = {"l": "as_long", "r": "as_double"}
"""The member of a `Word` that holds an argument of this kind. Any other is `as_pointer`."""


class Struct(np.ndarray):
    """A C struct whose members are all longs or pointers. Each array becomes a pointer to its data.

    It keeps those arrays alive, and also any `owner` that is assigned to it.
    """

    owner: object
    _members: tuple[int | np.ndarray, ...]

    def __new__(cls, *members: int | np.ndarray) -> "Struct":
        words = [address(m) if isinstance(m, np.ndarray) else m for m in members]
        struct = np.array(words, np.int64).view(cls)
        struct._members = members
        return struct


class Library:
    """Compiled C `source`, whose exported functions are attributes.

    A function is exported if its definition starts a line with `void` or `long`. The source is
    compiled in the background, and the first use of a function waits for that.
    """

    def __init__(self, source: str, *flags: str) -> None:
        self._compiled = library(source + _routines(source), *flags)
        _start_compiling_calls()

    def __getattr__(self, name: str) -> Callable[..., int]:
        """Make the Python function for a C function at its first use, and keep it."""
        routine = ctypes.c_char.in_dll(self._compiled.result(), f"routine_{name}")
        function = calls().wrap(ctypes.addressof(routine), np.ndarray)
        setattr(self, name, function)
        return function

    def address_of(self, name: str) -> int:
        """The address of a function, for other C code that calls it."""
        return ctypes.cast(self._compiled.result()[name], ctypes.c_void_p).value or 0


@cache
def load(beside: str, name: str, **macros: object) -> Library:
    """Compile the C file `name` in the folder of the file `beside`, with these macros defined."""
    definitions = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    return Library(definitions + read(beside, name))


@cache
def lanes() -> int:
    """The number of cells in a pack, which is that of the doubles in the processor's vectors.

    Wider vectors than those would compile to slow code.
    """
    return calls().lanes()


@cache
def read(beside: str, name: str) -> str:
    """The text of the C file `name` in the folder of the file `beside`.

    The package's headers are put into it, so that a change in one of them changes the cache's key.
    """
    path = Path(beside).parent / name
    text = path.read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda match: read(str(path), match[1]), text)


def address(array: np.ndarray) -> int:
    """The address of a contiguous array's data."""
    assert array.flags.c_contiguous
    return array.ctypes.data


@cache
def calls() -> ctypes.CDLL:
    """The library of calls.c. Its functions use Python's API, so they are called with the GIL."""
    functions = ctypes.PyDLL(_start_compiling_calls().result()._name)
    functions.wrap.argtypes = [ctypes.c_void_p, ctypes.py_object]
    functions.wrap.restype = ctypes.py_object
    functions.record_into.argtypes = [ctypes.py_object]
    functions.record_into.restype = None
    functions.entry_to_python.restype = ctypes.c_void_p
    return functions


def _start_compiling_calls() -> Future[ctypes.CDLL]:
    """Have calls.c compiled in the background, unless that has been done."""
    # The comment makes the versions of Python and NumPy a part of the cache's key.
    versions = f"/* {sysconfig.get_config_var('SOABI')}, NumPy {np.__version__} */\n"
    headers = sysconfig.get_path("include"), sysconfig.get_path("platinclude"), np.get_include()
    return library(versions + read(__file__, "calls.c"), name="calls.so", headers=headers)


def _routines(source: str) -> str:
    """Write a `Routine` of routine.h for each exported function, through which calls.c calls it."""
    lines = ["", read(__file__, "routine.h")]
    for result_type, name, parameters in _EXPORTED_FUNCTION.findall(source):
        kinds = "".join(map(_kind, parameters.split(",")))
        members = [_MEMBER_OF_KIND.get(kind, "as_pointer") for kind in kinds]
        arguments = ", ".join(f"w[{k}].{member}" for k, member in enumerate(members))
        call = f"{name}({arguments})"
        body = f"{call}; return 0;" if result_type == "void" else f"return {call};"
        lines.append(f"static long entry_{name}(const Word* w) {{ {body} }}")
        lines.append(f'const Routine routine_{name} = {{entry_{name}, "{kinds}", "{name}"}};')
    return "\n".join(lines)


def _kind(parameter: str) -> str:
    """The letter of routine.h for a parameter's declaration, such as "const double* x"."""
    c_type = parameter.replace("const ", "").split()[0]
    return _KIND_OF_TYPE.get(c_type, "p")
