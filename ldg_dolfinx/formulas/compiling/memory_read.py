"""A UFL function that reads a double from memory, which lets compiled code index an array."""

from typing import Any

import numpy as np
import ufl
from ufl.classes import Label, MathFunction, Variable

from ..symbolic import Expr


class Read(MathFunction):
    """The double at an address. That must be valid for any input, since nothing checks it."""

    __slots__ = ()

    def __init__(self, address: Expr) -> None:
        super().__init__("read", address)

    def _ufl_expr_reconstruct_(self, address: Expr) -> Expr:
        return Read(address)

    def derivative(self) -> Expr:
        return ufl.zero()


class TableLabel(Label):
    """The label of a UFL variable that interpolates in a `table` at some `arguments`.

    It lets such an interpolation be analysed as a whole, which is easier than through its reads.
    """

    def __init__(self, table: Any, arguments: list[Expr]) -> None:
        super().__init__()
        self.table = table
        self.arguments = arguments


class _ArrayOwner(Label):
    """The label of a parameter that holds an array's address. It keeps the array alive."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__()
        self.array = array


def address_of(array: np.ndarray) -> Expr:
    """An array's address, as a parameter that keeps the array alive. A double holds it exactly."""
    return Variable(ufl.as_ufl(float(array.ctypes.data)), _ArrayOwner(array))


def teach_ffcx() -> None:
    """Let FFCx compile `Read`, as a function whose name is a cast.

    FFCx prints that name in front of the argument. It has no public way to add a function.
    """
    from ffcx.codegeneration import lnodes

    lnodes._ufl_call_lookup.setdefault(
        Read, lambda _, *address: lnodes.MathFunction("*(const double*)(long)", address)
    )
