"""Intervals, rectangles and boxes."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from .. import validation
from ..errors import InputError
from .domain import SIDES, Domain
from .grading import graded
from .periodic import wrapped_box

_KINDS = {1: ("interval",) * 2, 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


def box(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: ArrayLike,
    *,
    simplices: bool = True,
    finest: Mapping[str, float] | None = None,
    symmetry: str | None = None,
    periodic: Sequence[str] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box of 1, 2 or 3 dimensions with `cells` along each axis, each split into simplices.

    `finest` gives the width of the cells at some sides, as in {"left": 1e-4}. From there they grow
    by a constant factor. `symmetry` is that of the `Domain`. `periodic` lists axes, as in ["x"].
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
    axes = [str(axis).strip().casefold() for axis in periodic]
    for name in axes:
        validation.one_of("periodic axis", name, "xyz"[: len(counts)])
    wraps = [axis in axes for axis in "xyz"[: len(counts)]]
    if any(wrap and count < 3 for wrap, count in zip(wraps, counts, strict=True)):
        raise InputError("A periodic axis needs at least three cells.")

    # DOLFINx refuses small boxes, so a unit box is stretched.
    kind = _KINDS[len(counts)][not simplices]
    if axes:
        plain = _unit_box(MPI.COMM_SELF, kind, counts) if comm.rank == 0 else None
        mesh = wrapped_box(comm, plain, kind, counts, wraps)
    else:
        mesh = _unit_box(comm, kind, counts)
    x = mesh.geometry.x[:, : len(counts)]
    x[:] = lower + x * (upper - lower)
    for axis, count in enumerate(counts):
        ends = [widths.get(side) for side in SIDES[2 * axis : 2 * axis + 2]]
        if any(ends):
            index = np.rint((x[:, axis] - lower[axis]) / (upper - lower)[axis] * count).astype(int)
            x[:, axis] = graded(lower[axis], upper[axis], count, *ends)[index]
    joined = [side for k, side in enumerate(SIDES[: 2 * len(counts)]) if wraps[k // 2]]
    return Domain(mesh, symmetry=symmetry, periodic=joined)


def _unit_box(comm: MPI.Comm, kind: str, counts: list[int]) -> dmesh.Mesh:
    if len(counts) == 1:
        return dmesh.create_unit_interval(comm, *counts)
    if len(counts) == 2:  # with one-sided fluxes this diagonal gives the smallest stencil
        return dmesh.create_unit_square(
            comm, *counts, dmesh.to_type(kind), diagonal=dmesh.DiagonalType.left
        )
    return dmesh.create_unit_cube(comm, *counts, dmesh.to_type(kind))
