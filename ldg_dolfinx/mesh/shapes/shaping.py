"""Making the first mesh, from a box or from a user's mesh, with faces where formulas jump."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...base.failures import ending_all_ranks
from ...base.parallel import on_root
from ...formulas.graphs.graph import Graphs
from ...formulas.graphs.truth import truth
from ...formulas.symbolic import Data
from ..box import Box, Grid, uncut_box, unit_box
from ..cell_types import FACETS
from ..domain import Domain
from ..layout import FLAT, Layout, domain_of, entities, first_members, side_groups
from ..periodic import classes_in_grid
from .checking import Specification
from .contours import for_large_cells
from .cutting import cut
from .fitting import fitted
from .function import SpatialFunction, is_geometric
from .surfaces import Jumps, jumps_of

COARSEST = 3.0
"""The largest `coarseness` of a Specification.

A sphere's volume is then off by 0.1 %. Coarser cuts fail the check, and save no cells.
"""
_MAX_CELLS = 10**6
"""The most cells that a shape may need, unless the caller sets another limit."""
_STAND_IN_CELLS = 8000
"""If the solver is to choose the mesh, a box's own mesh only stands in for that one.

It is cut as coarsely as can be if it would otherwise need more cells than this.
"""
_LINE_SNAP = 0.4
"""A grid's line is replaced by a plane that is within this share of the spacing of the lines."""


def box(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: ArrayLike | None = None,
    *,
    simplices: bool = True,
    finest: Mapping[str, float] | None = None,
    symmetry: str | None = None,
    periodic: Sequence[str] = (),
    keep: Data = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Mesh a box of 1, 2 or 3 dimensions. All ranks must call it together.

    cells: their number along each axis. Without it, the solver chooses the mesh and its type of
        cell.
    simplices: whether each rectangle or brick is split into triangles or tetrahedra.
    finest: the width of the cells at some sides, as in {"left": 1e-4}. From there they grow by a
        constant factor.
    symmetry: that of the `Domain`.
    periodic: a list of axes, as in ["x"].
    keep: a test in UFL, as a function of `x`. The domain is where it holds, and its new boundary is
        named "cut".
    """
    with ending_all_ranks(comm):
        uncut = uncut_box(
            lower,
            upper,
            cells,
            simplices=simplices,
            finest=finest or {},
            symmetry=symmetry,
            periodic=periodic,
            comm=comm,
        )
        return uncut if keep is None else kept_part(uncut, keep)


def kept_part(uncut: Box, keep: Data, max_cells: float = _MAX_CELLS) -> Box:
    """Cut the part where `keep` holds out of a box. All ranks must call it together."""
    graphs = Graphs()
    (test,) = graphs(truth("keep", keep, x=ufl.SpatialCoordinate(uncut.mesh)))
    if test.depends and not is_geometric(test):
        raise InputError("keep can depend on the coordinates, on numbers and on tables alone.")
    grid = replace(uncut.grid, keep=test)
    jumps = jumps_of([test], graphs, grid.bounds)
    specification = Specification(grid.bounds, keep=SpatialFunction(test))

    def cut_out() -> Layout:
        if not grid.chosen:
            return shaped_box(grid, jumps, specification, max_cells)
        with suppress(InputError):
            return shaped_box(grid, jumps, specification, min(_STAND_IN_CELLS, max_cells))
        return shaped_box(grid, jumps, replace(specification, coarseness=COARSEST), max_cells)

    part = domain_of(on_root(uncut.comm, cut_out), like=uncut)
    return Box(part.mesh, part.facets, symmetry=part.symmetry, periodic=part.periodic, grid=grid)


def shaped_box(grid: Grid, jumps: Jumps, specification: Specification, max_cells: float) -> Layout:
    """Mesh a box with faces on the `jumps`, and drop the cells that are not kept.

    The planes become lines of the grid. It raises if the mesh needs more than `max_cells`.
    """
    lines = [
        _with_planes(on_axis, planes)
        for on_axis, planes in zip(grid.lines, jumps.planes, strict=True)
    ]
    # Only simplices can be cut along a surface.
    grid = replace(grid, lines=lines, simplices=grid.simplices or bool(jumps.surfaces))
    count = math.prod(grid.counts)
    if grid.simplices:
        count *= math.factorial(len(lines))
    if count > max_cells and jumps.has_planes:
        raise InputError(
            f"The shape is finer than max_unknowns allows: its jumps need {count} cells. "
            "Raise that, or simplify the shape."
        )
    return _fitted_to_surfaces(grid_layout(grid, jumps.planes), jumps, specification, max_cells)


def shaped_mesh(
    layout: Layout, jumps: Jumps, specification: Specification, max_cells: float
) -> Layout:
    """Do the same as `shaped_box` for a layout of simplices, which is cut along the planes too."""
    for axis, planes in enumerate(jumps.planes):
        for plane in planes:
            layout, _ = cut(layout, partial(_distance_past_plane, axis, plane), FLAT)
    return _fitted_to_surfaces(layout, jumps, specification, max_cells)


def grid_layout(grid: Grid, planes: Sequence[np.ndarray]) -> Layout:
    """Make the layout of a grid. Its `walls` are the numbers of the box's sides.

    `planes` has for each axis the coordinates of those lines whose facets are marked as FLAT.
    """
    counts = grid.counts
    dimension = len(counts)
    mesh = unit_box(MPI.COMM_SELF, grid.kind, counts)
    # The number of each vertex's line on each axis, as (vertex, axis).
    lattice = np.rint(mesh.geometry.x[:, :dimension] * counts).astype(int)
    x = np.column_stack([grid.lines[axis][lattice[:, axis]] for axis in range(dimension)])
    cells = mesh.geometry.dofmaps[0][np.argsort(mesh.topology.original_cell_index)].astype(int)
    layout = Layout.plain(grid.kind, 1, cells, x[cells])

    walls = layout.walls.copy()
    marks = layout.marks.copy()
    facet_vertices = cells[:, entities(grid.kind, FACETS)]
    for axis in range(dimension):
        coordinates = x[facet_vertices, axis]  # as (cell, facet, corner)
        position = coordinates[..., 0]
        is_across_axis = (coordinates == position[..., None]).all(axis=2)
        marks[is_across_axis & np.isin(position, planes[axis])] = FLAT
        for end in (0, 1):
            walls[is_across_axis & (position == grid.bounds[end, axis])] = 2 * axis + end
    return replace(
        layout,
        walls=walls,
        marks=marks,
        classes=first_members(classes_in_grid(lattice, counts, grid.wraps)),
        facets=side_groups(dimension),
    )


def _fitted_to_surfaces(
    layout: Layout, jumps: Jumps, specification: Specification, max_cells: float
) -> Layout:
    """Cut as coarsely as the specification allows. If that cannot be mended, cut as usual."""
    if specification.coarseness > 1 and jumps.surfaces:
        with suppress(InputError):
            surfaces = for_large_cells(jumps.surfaces, specification.bounds)
            return fitted(layout, surfaces, specification, max_cells)
    return fitted(layout, jumps.surfaces, replace(specification, coarseness=1.0), max_cells)


def _distance_past_plane(axis: int, plane: float, x: np.ndarray) -> np.ndarray:
    return x[..., axis] - plane


def _with_planes(lines: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Add the sorted `planes` to the lines on an axis, and drop the inner lines close to them."""
    if not len(planes):
        return lines
    inner = lines[1:-1]
    above = np.searchsorted(planes, inner).clip(max=len(planes) - 1)
    below = (above - 1).clip(0)
    distances = np.minimum(np.abs(planes[above] - inner), np.abs(planes[below] - inner))
    spacings = np.diff(lines)
    is_far = distances > _LINE_SNAP * np.minimum(spacings[1:], spacings[:-1])
    return np.unique(np.r_[lines[[0, -1]], inner[is_far], planes])
