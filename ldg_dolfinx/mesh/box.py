"""Meshes of intervals, rectangles and boxes, and the grids that they are made from."""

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

_SIMPLEX_KINDS = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_BOX_KINDS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}

_ON_LINE = 1e-12
"""A node has not been moved if it is this close to a line of the grid, relative to the box."""

_DEFAULT_CELLS = {1: 16, 2: 36, 3: 27}
"""By dimension, about how many cells the grid has if the solver is to choose the mesh."""
_LONGEST_ROW = 32
"""The most cells that such a grid has along one axis."""
_SHORT_SIDE = 1.5
"""A side that is at most this many cell widths long is not divided."""
_ROUND_UP = 1e-6
"""This is added before a count is rounded, so that round-off does not decide a tie."""
_FEWEST_PERIODIC = 4
"""The smallest even number of cells that a periodic axis can have."""


@dataclass(frozen=True)
class Grid:
    """A description of a box's mesh, from which that mesh can be made again.

    lines: for each axis, the sorted coordinates of the grid's lines, with both ends of the box.
    wraps: for each axis, whether it is periodic.
    simplices: whether the rectangles or bricks are split into simplices.
    chosen: whether the user gave no `cells`, so that the solver is to choose the mesh.
    keep: the graph of the test that holds in the domain, or None if that is the whole box.
    """

    lines: list[np.ndarray]
    wraps: list[bool]
    simplices: bool
    chosen: bool
    keep: Any = None

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper corner, as (2, axis)."""
        return np.transpose([lines[[0, -1]] for lines in self.lines])

    @property
    def counts(self) -> list[int]:
        """The number of intervals along each axis."""
        return [len(lines) - 1 for lines in self.lines]

    @property
    def kind(self) -> str:
        """Basix's name for the type of the cells."""
        return _cell_kind(len(self.lines), self.simplices)

    def with_cells_within(self, width: float) -> "Grid":
        """Return a grid of evenly spaced lines, at most `width` apart and no fewer than here."""
        even_lines = []
        for lines in self.lines:
            count = max(math.ceil(np.ptp(lines) / width), len(lines) - 1)
            even_lines.append(np.linspace(lines[0], lines[-1], count + 1))
        return replace(self, lines=even_lines)


@dataclass(frozen=True, eq=False, kw_only=True)
class Box(Domain):
    """A domain that can be made anew from its `grid`."""

    grid: Grid

    @property
    def frame(self) -> np.ndarray:
        """The corners of the whole box, even if only a part of it is kept."""
        return self.bounds if self.grid.keep is None else self.grid.bounds

    @property
    def is_intact(self) -> bool:
        """Whether nobody has moved its nodes or named parts of it since it was made.

        All ranks must ask together. A box that was cut by `keep` always counts as intact.
        """
        if self.grid.keep is not None:
            return True
        has_moved = False
        for x, lines in zip(self.mesh.geometry.x.T, self.grid.lines, strict=False):
            midpoints = (lines[1:] + lines[:-1]) / 2
            nearest = lines[np.searchsorted(midpoints, x)]
            has_moved |= not np.allclose(x, nearest, rtol=_ON_LINE, atol=_ON_LINE * np.ptp(lines))
        return not any_rank(self.comm, has_moved or self.facets or self.regions)


def uncut_box(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: ArrayLike | None,
    *,
    simplices: bool,
    finest: Mapping[str, float],
    symmetry: str | None,
    periodic: Sequence[str],
    comm: MPI.Comm,
) -> Box:
    """Check the arguments of the public `box`, and mesh the whole box, on all ranks together."""
    lower, upper, counts = _checked_extent(lower, upper, cells)
    dimension = len(counts)
    widths = _checked_widths(finest, dimension)
    wraps = _checked_wraps(periodic, dimension)
    if cells is None:
        if widths:
            raise InputError("finest needs cells. Without either, the solver grades the mesh.")
        counts = _default_counts(upper - lower, wraps)
    if any(wrap and count < 3 for wrap, count in zip(wraps, counts, strict=True)):
        raise InputError("A periodic axis needs at least three cells.")

    # DOLFINx refuses small boxes, so a unit box is stretched.
    kind = _cell_kind(dimension, simplices)
    if any(wraps):
        plain = unit_box(MPI.COMM_SELF, kind, counts) if comm.rank == 0 else None
        mesh = wrapped_box(comm, plain, kind, counts, wraps)
    else:
        mesh = unit_box(comm, kind, counts)
    lines = _stretch(mesh, lower, upper, counts, widths)

    periodic_sides = [side for k, side in enumerate(SIDES[: 2 * dimension]) if wraps[k // 2]]
    grid = Grid(lines, wraps, simplices, chosen=cells is None)
    return Box(mesh, symmetry=symmetry, periodic=periodic_sides, grid=grid)


def unit_box(comm: MPI.Comm, kind: str, counts: list[int]) -> dmesh.Mesh:
    """Mesh the unit interval, square or cube with `counts` intervals along its axes."""
    if len(counts) == 1:
        return dmesh.create_unit_interval(comm, *counts, partitioner=partitioner())
    if len(counts) == 2:
        return dmesh.create_unit_square(
            comm,
            *counts,
            dmesh.to_type(kind),
            partitioner=partitioner(),
            # With one-sided fluxes, this diagonal gives the smallest stencil.
            diagonal=dmesh.DiagonalType.left,
        )
    return dmesh.create_unit_cube(comm, *counts, dmesh.to_type(kind), partitioner=partitioner())


def _cell_kind(dimension: int, simplices: bool) -> str:
    return _SIMPLEX_KINDS[dimension] if simplices else _BOX_KINDS[dimension]


def _checked_extent(
    lower: ArrayLike, upper: ArrayLike, cells: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Return the two corners and the cells along each axis, which are 1 if none are given."""
    lower = validation.array("lower", np.atleast_1d(lower), 1)
    upper = validation.array("upper", np.atleast_1d(upper), 1)
    unchecked = [1] * len(lower) if cells is None else np.atleast_1d(cells).tolist()
    counts = [validation.integer("cells", count, 1) for count in unchecked]
    if not len(lower) == len(upper) == len(counts) <= 3:
        raise InputError(
            "lower, upper and cells must have the same length, 1, 2 or 3, "
            f"not {len(lower)}, {len(upper)} and {len(counts)}."
        )
    if (upper <= lower).any():
        raise InputError(f"upper, {upper.tolist()}, must exceed lower, {lower.tolist()}.")
    return lower, upper, counts


def _checked_widths(finest: Mapping[str, float], dimension: int) -> dict[str, float]:
    """Return the widths of the cells at some sides, under the names in SIDES."""
    widths = {}
    for side, width in finest.items():
        name = str(side).strip().casefold()
        validation.one_of("side", name, SIDES[: 2 * dimension])
        widths[name] = validation.positive(f"finest.{side}", width)
    return widths


def _checked_wraps(periodic: Sequence[str], dimension: int) -> list[bool]:
    """Return for each axis whether `periodic` names it."""
    axes = "xyz"[:dimension]
    names = [str(axis).strip().casefold() for axis in periodic]
    for name in names:
        validation.one_of("periodic axis", name, axes)
    return [axis in names for axis in axes]


def _default_counts(lengths: np.ndarray, wraps: Sequence[bool]) -> list[int]:
    """Choose the cells along each axis so that they are about as long as wide.

    The counts are even, which puts vertices in the middle of each side.
    """
    dimension = len(lengths)
    width_of_cubes = (lengths.prod() / _DEFAULT_CELLS[dimension]) ** (1 / dimension)
    width = max(width_of_cubes, lengths.max() / _LONGEST_ROW)
    even_counts = 2 * np.rint(lengths / width / 2 + _ROUND_UP)
    counts = np.where(lengths > _SHORT_SIDE * width, even_counts, 1)
    fewest = np.where(wraps, _FEWEST_PERIODIC, 1)
    return np.maximum(counts, fewest).astype(int).tolist()


def _stretch(
    mesh: dmesh.Mesh,
    lower: np.ndarray,
    upper: np.ndarray,
    counts: list[int],
    widths: Mapping[str, float],
) -> list[np.ndarray]:
    """Move the nodes of a unit box to their places, and return the grid's lines on each axis.

    An axis is graded if `widths` has one of its two sides.
    """
    lengths = upper - lower
    x = mesh.geometry.x[:, : len(counts)]
    x[:] = lower + x * lengths
    lines = []
    for axis, count in enumerate(counts):
        first_width = widths.get(SIDES[2 * axis])
        last_width = widths.get(SIDES[2 * axis + 1])
        if first_width or last_width:
            line_of_node = np.rint((x[:, axis] - lower[axis]) / lengths[axis] * count).astype(int)
            lines.append(graded(lower[axis], upper[axis], count, first_width, last_width))
            x[:, axis] = lines[axis][line_of_node]
        else:
            lines.append(np.linspace(lower[axis], upper[axis], count + 1))
    return lines
