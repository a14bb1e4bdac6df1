"""A UFL function that reads a double from memory, which lets compiled code index an array."""

from typing import Any

import numpy as np
import ufl
from ufl.classes import Label, MathFunction, Variable

from ..symbolic import Expr


class Read(MathFunction):
    """The double at this address, which must be valid for any input."""

    __slots__ = ()

    def __init__(self, address: Expr) -> None:
        super().__init__("read", address)

    def _ufl_expr_reconstruct_(self, address: Expr) -> Expr:
        return Read(address)

    def derivative(self) -> Expr:
        return ufl.zero()


class Use(Label):
    """Marks an interpolation in a table, which is easier to analyse as a whole."""

    def __init__(self, table: Any, arguments: list[Expr]) -> None:
        super().__init__()
        self.table, self.arguments = table, arguments


class _Owner(Label):
    def __init__(self, array: np.ndarray) -> None:
        super().__init__()
        self.array = array


def address_of(array: np.ndarray) -> Expr:
    """A parameter that keeps the array alive. Doubles hold addresses exactly."""
    return Variable(ufl.as_ufl(float(array.ctypes.data)), _Owner(array))


def teach_ffcx() -> None:
    """FFCx has no public way to add a function. It prints the name in front of the argument."""
    from ffcx.codegeneration import lnodes

    lnodes._ufl_call_lookup.setdefault(
        Read, lambda _, *address: lnodes.MathFunction("*(const double*)(long)", address)
    )
