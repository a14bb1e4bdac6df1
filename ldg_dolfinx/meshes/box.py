"""Intervals, rectangles and boxes."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from .. import validation
from ..errors import InputError
from .domain import Domain


def box(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: ArrayLike,
    *,
    simplices: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box of 1, 2 or 3 dimensions with `cells` along each axis, each split into simplices."""
    lower = validation.array("lower", np.atleast_1d(lower), 1)
    upper = validation.array("upper", np.atleast_1d(upper), 1)
    counts = [validation.integer("cells", n, 1) for n in np.atleast_1d(cells).tolist()]
    if not len(lower) == len(upper) == len(counts) <= 3:
        raise InputError(
            "lower, upper and cells must have the same length, 1, 2 or 3, "
            f"not {len(lower)}, {len(upper)} and {len(counts)}."
        )
    if (upper <= lower).any():
        raise InputError(f"upper, {upper.tolist()}, must exceed lower, {lower.tolist()}.")
    # DOLFINx refuses small boxes, so a unit box is stretched.
    kind = dmesh.CellType
    if len(counts) == 1:
        mesh = dmesh.create_unit_interval(comm, *counts)
    elif len(counts) == 2:
        cell = kind.triangle if simplices else kind.quadrilateral
        # With one-sided fluxes this diagonal gives the smallest stencil.
        mesh = dmesh.create_unit_square(comm, *counts, cell, diagonal=dmesh.DiagonalType.left)
    else:
        cell = kind.tetrahedron if simplices else kind.hexahedron
        mesh = dmesh.create_unit_cube(comm, *counts, cell)
    x = mesh.geometry.x[:, : len(counts)]
    x[:] = lower + x * (upper - lower)
    return Domain(mesh)
