"""The UFL terminals that stand for what compiled code is given in each call."""

from functools import cache

import basix.ufl
import ufl

from .symbolic import MOST_VARIABLES, Expr, Given

type Shape = tuple[int, ...]


class Clock(Given):
    """The time."""


class Unknown(Given):
    """The entry `index` of the state on one `side`, in a traced formula."""

    def __init__(self, side: int, index: int) -> None:
        super().__init__()
        self.side, self.index = side, index


SETTINGS = Given((10**6,))
"""Numbers that are the same at all points, and may change from call to call.

The time is first, and the variables follow. Those that a scheme defines start at SCHEME_SETTINGS.
"""
SCHEME_SETTINGS = 1 + MOST_VARIABLES


@cache
def coordinates(dimension: int) -> tuple[Expr, Expr]:
    """The position and a facet's normal, which stand for those of any mesh of this dimension."""
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    no_mesh = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    return ufl.SpatialCoordinate(no_mesh), ufl.FacetNormal(no_mesh)


def symbol(shape: Shape) -> Expr:
    """A stand-in for a value, with respect to which expressions can be differentiated."""
    return ufl.variable(Given(shape))


@cache
def unknowns(side: int, count: int) -> tuple[Unknown, ...]:
    return (*unknowns(side, count - 1), Unknown(side, count - 1)) if count else ()
