"""Intervals, rectangles and boxes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from ..base import validation
from ..base.errors import InputError
from ..base.parallel import any_rank
from .domain import SIDES, Domain
from .grading import graded
from .partition import partitioner
from .periodic import wrapped_box

_KINDS = {1: ("interval",) * 2, 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


_FIRST_CELLS = {1: 16, 2: 36, 3: 27}
"""About so many make up the grid of a box whose mesh the solver chooses."""
_LONGEST_ROW = 32


@dataclass(frozen=True)
class Grid:
    """The places of the `lines` on each axis, and whether it `wraps` around.

    chosen: whether the solver is to choose the mesh.
    keep: the graph of the test for the part that is kept.
    """

    lines: list[np.ndarray]
    wraps: list[bool]
    simplices: bool
    chosen: bool
    keep: Any = None

    @property
    def bounds(self) -> np.ndarray:
        return np.transpose([lines[[0, -1]] for lines in self.lines])

    @property
    def kind(self) -> str:
        return _KINDS[len(self.lines)][not self.simplices]

    def with_cells_within(self, width: float) -> "Grid":
        """With even lines, which lie no further apart than that, nor than they do now."""
        lines = []
        for own in self.lines:
            count = max(math.ceil(np.ptp(own) / width), len(own) - 1)
            lines.append(np.linspace(own[0], own[-1], count + 1))
        return replace(self, lines=lines)


@dataclass(frozen=True, eq=False, kw_only=True)
class Box(Domain):
    """A domain that can be made anew from its `grid`."""

    grid: Grid

    @property
    def frame(self) -> np.ndarray:
        return self.bounds if self.grid.keep is None else self.grid.bounds

    @property
    def is_intact(self) -> bool:
        """Whether nobody has moved its nodes or named parts of it since it was made."""
        if self.grid.keep is not None:
            return True
        moved = False
        for x, lines in zip(self.mesh.geometry.x.T, self.grid.lines, strict=False):
            nearest = lines[np.searchsorted((lines[1:] + lines[:-1]) / 2, x)]
            moved |= not np.allclose(x, nearest, rtol=1e-12, atol=1e-12 * np.ptp(lines))
        return not any_rank(self.comm, moved or self.facets or self.regions)


def box(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: ArrayLike | None,
    simplices: bool,
    finest: Mapping[str, float],
    symmetry: str | None,
    periodic: Sequence[str],
    comm: MPI.Comm,
) -> Box:
    lower = validation.array("lower", np.atleast_1d(lower), 1)
    upper = validation.array("upper", np.atleast_1d(upper), 1)
    given = [1] * len(lower) if cells is None else np.atleast_1d(cells).tolist()
    counts = [validation.integer("cells", n, 1) for n in given]
    if not len(lower) == len(upper) == len(counts) <= 3:
        raise InputError(
            "lower, upper and cells must have the same length, 1, 2 or 3, "
            f"not {len(lower)}, {len(upper)} and {len(counts)}."
        )
    if (upper <= lower).any():
        raise InputError(f"upper, {upper.tolist()}, must exceed lower, {lower.tolist()}.")
    widths: dict[str, float] = {}
    for side, width in finest.items():
        name = str(side).strip().casefold()
        validation.one_of("side", name, SIDES[: 2 * len(counts)])
        widths[name] = validation.positive(f"finest.{side}", width)
    axes = [str(axis).strip().casefold() for axis in periodic]
    for name in axes:
        validation.one_of("periodic axis", name, "xyz"[: len(counts)])
    wraps = [axis in axes for axis in "xyz"[: len(counts)]]
    if cells is None:
        if widths:
            raise InputError("finest needs cells. Without either, the solver grades the mesh.")
        counts = first_counts(upper - lower, wraps)
    if any(wrap and count < 3 for wrap, count in zip(wraps, counts, strict=True)):
        raise InputError("A periodic axis needs at least three cells.")

    # DOLFINx refuses small boxes, so a unit box is stretched.
    kind = _KINDS[len(counts)][not simplices]
    if axes:
        plain = unit_box(MPI.COMM_SELF, kind, counts) if comm.rank == 0 else None
        mesh = wrapped_box(comm, plain, kind, counts, wraps)
    else:
        mesh = unit_box(comm, kind, counts)
    x = mesh.geometry.x[:, : len(counts)]
    x[:] = lower + x * (upper - lower)
    lines = [np.linspace(*own) for own in zip(lower, upper, np.add(counts, 1), strict=True)]
    for axis, count in enumerate(counts):
        ends = [widths.get(side) for side in SIDES[2 * axis : 2 * axis + 2]]
        if any(ends):
            index = np.rint((x[:, axis] - lower[axis]) / (upper - lower)[axis] * count).astype(int)
            lines[axis] = graded(lower[axis], upper[axis], count, *ends)
            x[:, axis] = lines[axis][index]
    joined = [side for k, side in enumerate(SIDES[: 2 * len(counts)]) if wraps[k // 2]]
    grid = Grid(lines, wraps, simplices, chosen=cells is None)
    return Box(mesh, symmetry=symmetry, periodic=joined, grid=grid)


def first_counts(sides: np.ndarray, wraps: Sequence[bool]) -> list[int]:
    """Cells that are about as long as wide. Even counts put vertices in the middle of each side."""
    width = max(
        (sides.prod() / _FIRST_CELLS[len(sides)]) ** (1 / len(sides)), sides.max() / _LONGEST_ROW
    )
    counts = np.where(sides > 1.5 * width, 2 * np.rint(sides / width / 2 + 1e-6), 1)
    return np.maximum(counts, 4 * np.array(wraps)).astype(int).tolist()


def unit_box(comm: MPI.Comm, kind: str, counts: list[int]) -> dmesh.Mesh:
    if len(counts) == 1:
        return dmesh.create_unit_interval(comm, *counts, partitioner=partitioner())
    if len(counts) == 2:  # with one-sided fluxes this diagonal gives the smallest stencil
        return dmesh.create_unit_square(
            comm,
            *counts,
            dmesh.to_type(kind),
            partitioner=partitioner(),
            diagonal=dmesh.DiagonalType.left,
        )
    return dmesh.create_unit_cube(comm, *counts, dmesh.to_type(kind), partitioner=partitioner())
