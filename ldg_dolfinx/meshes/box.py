"""Intervals, rectangles and boxes."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from .. import validation
from ..errors import InputError
from .domain import SIDES, Domain
from .grading import graded


def box(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: ArrayLike,
    *,
    simplices: bool = True,
    finest: Mapping[str, float] | None = None,
    symmetry: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box of 1, 2 or 3 dimensions with `cells` along each axis, each split into simplices.

    `finest` gives the width of the cells at some sides, as in {"left": 1e-4}. From there they grow
    by a constant factor. `symmetry` is that of the `Domain`.
    """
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
    widths: dict[str, float] = {}
    for side, width in (finest or {}).items():
        name = str(side).strip().casefold()
        validation.one_of("side", name, SIDES[: 2 * len(counts)])
        widths[name] = validation.positive(f"finest.{side}", width)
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
    for axis, count in enumerate(counts):
        ends = [widths.get(side) for side in SIDES[2 * axis : 2 * axis + 2]]
        if any(ends):
            index = np.rint((x[:, axis] - lower[axis]) / (upper - lower)[axis] * count).astype(int)
            x[:, axis] = graded(lower[axis], upper[axis], count, *ends)[index]
    return Domain(mesh, symmetry=symmetry)
