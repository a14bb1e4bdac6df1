"""The UFL terminals that stand for what compiled code is given in each call."""

from functools import cache

import basix.ufl
import ufl

from .symbolic import MOST_VARIABLES, Expr, Placeholder

type Shape = tuple[int, ...]


class Clock(Placeholder):
    """The time."""


class Unknown(Placeholder):
    """The entry `index` of a state, in a traced formula.

    `side` counts the formula's states. The law of a membrane has one for each of its sides.
    """

    def __init__(self, side: int, index: int) -> None:
        super().__init__()
        self.side = side
        self.index = index


SETTINGS = Placeholder((10**6,))
"""Numbers that are the same at all points, and may change from call to call.

The time is first, then come the variables, and then the numbers that a scheme defines. The length
is only a bound for UFL's check of the indices.
"""
TIME_SETTING = 0
FIRST_VARIABLE_SETTING = 1
SCHEME_SETTINGS = FIRST_VARIABLE_SETTING + MOST_VARIABLES
"""The indices in `SETTINGS` of the time, the first variable, and a scheme's first number."""


@cache
def coordinates(dimension: int) -> tuple[Expr, Expr]:
    """The position and a facet's normal, which stand for those of any mesh of this dimension."""
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    no_mesh = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    return ufl.SpatialCoordinate(no_mesh), ufl.FacetNormal(no_mesh)


def symbol(shape: Shape) -> Expr:
    """A stand-in for a value, with respect to which expressions can be differentiated."""
    return ufl.variable(Placeholder(shape))


@cache
def unknowns(side: int, count: int) -> tuple[Unknown, ...]:
    """The first `count` entries of a state. Each is the same object in all formulas."""
    if not count:
        return ()
    return *unknowns(side, count - 1), Unknown(side, count - 1)
