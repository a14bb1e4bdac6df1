"""The first mesh that the solver makes: a box or a user's mesh, with faces on the jumps."""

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
from .. import box as boxes
from ..box import Box, Grid
from ..domain import SIDES, Domain
from ..layout import FLAT, Layout, domain_of, entities
from .checking import Specification
from .contours import for_large_cells
from .cutting import cut
from .fitting import fitted
from .function import Function, is_geometric
from .surfaces import Jumps, jumps_of

_MOST_CELLS = 10**6
_STAND_IN = 8000
"""If the solver is to choose the mesh, a box's own only stands in for that. It is cut as coarsely
as can be if it would otherwise start from more cells than this."""
COARSEST = 3.0
"""A sphere's volume is then off by 0.1 %. Coarser cuts fail the check, and save no cells."""
_SNAP = 0.4
"""A grid's line that is within this share of its spacing from a plane moves there."""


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
    """A box of 1, 2 or 3 dimensions with `cells` along each axis, each split into simplices.

    Without `cells`, the solver chooses the mesh and its type of cell.
    `finest` gives the width of the cells at some
    sides, as in {"left": 1e-4}. From there they grow by a constant factor. `symmetry` is that of
    the `Domain`. `periodic` lists axes, as in ["x"]. `keep` is a test in UFL, as a function of `x`:
    the domain is where it holds, and its new boundary is named "cut".
    """
    with ending_all_ranks(comm):
        whole = boxes.box(lower, upper, cells, simplices, finest or {}, symmetry, periodic, comm)
        return whole if keep is None else kept_part(whole, keep)


def kept_part(whole: Box, keep: Data, most: float = _MOST_CELLS) -> Box:
    graphs = Graphs()
    (test,) = graphs(truth("keep", keep, x=ufl.SpatialCoordinate(whole.mesh)))
    if test.depends and not is_geometric(test):
        raise InputError("keep can depend on the coordinates, on numbers and on tables alone.")
    grid = replace(whole.grid, keep=test)
    jumps = jumps_of([test], graphs, grid.bounds)
    specification = Specification(grid.bounds, Function(test))

    def shape() -> Layout:
        if not grid.chosen:
            return shaped_box(grid, jumps, specification, most)
        with suppress(InputError):
            return shaped_box(grid, jumps, specification, min(_STAND_IN, most))
        return shaped_box(grid, jumps, replace(specification, coarseness=COARSEST), most)

    layout = on_root(whole.comm, shape)
    part = domain_of(layout, whole)
    return Box(part.mesh, part.facets, symmetry=part.symmetry, periodic=part.periodic, grid=grid)


def shaped_box(grid: Grid, jumps: Jumps, specification: Specification, most: float) -> Layout:
    """It raises if that takes over `most` cells."""
    lines = [
        _with_planes(own, planes) for own, planes in zip(grid.lines, jumps.planes, strict=True)
    ]
    simplices = grid.simplices or bool(jumps.surfaces)
    count = math.prod(len(own) - 1 for own in lines) * (
        math.factorial(len(lines)) if simplices else 1
    )
    if count > most and any(map(len, jumps.planes)):
        raise InputError(
            f"The shape is finer than max_unknowns allows: its jumps need {count} cells. "
            "Raise that, or simplify the shape."
        )
    layout = grid_layout(replace(grid, lines=lines, simplices=simplices), jumps.planes)
    return _fitted(layout, jumps, specification, most)


def shaped_mesh(layout: Layout, jumps: Jumps, specification: Specification, most: float) -> Layout:
    """The same for a layout of simplices."""
    for axis, planes in enumerate(jumps.planes):
        for place in planes:
            layout, _ = cut(layout, partial(_beyond, axis, place), FLAT)
    return _fitted(layout, jumps, specification, most)


def _fitted(layout: Layout, jumps: Jumps, specification: Specification, most: float) -> Layout:
    """If a coarse cut cannot be mended, the usual one is tried."""
    if specification.coarseness > 1 and jumps.surfaces:
        with suppress(InputError):
            surfaces = for_large_cells(jumps.surfaces, specification.bounds)
            return fitted(layout, surfaces, specification, most)
    return fitted(layout, jumps.surfaces, replace(specification, coarseness=1.0), most)


def _beyond(axis: int, place: float, x: np.ndarray) -> np.ndarray:
    return x[..., axis] - place


def _with_planes(lines: np.ndarray, planes: np.ndarray) -> np.ndarray:
    if not len(planes):
        return lines
    inner, gaps = lines[1:-1], np.diff(lines)
    above = np.searchsorted(planes, inner).clip(max=len(planes) - 1)
    distances = np.minimum(*(np.abs(planes[k] - inner) for k in (above, (above - 1).clip(0))))
    far = distances > _SNAP * np.minimum(gaps[1:], gaps[:-1])
    return np.unique(np.r_[lines[[0, -1]], inner[far], planes])


def grid_layout(grid: Grid, planes: Sequence[np.ndarray]) -> Layout:
    """Its `walls` are the numbers of the box's sides."""
    counts = np.array([len(lines) - 1 for lines in grid.lines])
    mesh = boxes.unit_box(MPI.COMM_SELF, grid.kind, counts.tolist())
    lattice = np.rint(mesh.geometry.x[:, : len(counts)] * counts).astype(int)
    cells = mesh.geometry.dofmaps[0][np.argsort(mesh.topology.original_cell_index)].astype(int)
    x = np.column_stack([lines[k] for lines, k in zip(grid.lines, lattice.T, strict=True)])
    layout = Layout.plain(grid.kind, 1, cells, x[cells])
    walls, marks = layout.walls.copy(), layout.marks.copy()
    for axis, places in enumerate(np.moveaxis(x[cells[:, entities(grid.kind, -2)]], -1, 0)):
        across = (places == places[..., :1]).all(axis=2)
        marks[across & np.isin(places[..., 0], planes[axis])] = FLAT
        for side in (0, 1):
            walls[across & (places[..., 0] == grid.bounds[side, axis])] = 2 * axis + side
    joined = np.ravel_multi_index(tuple((lattice % (counts + 1 - grid.wraps)).T), counts + 1)
    _, leaders, classes = np.unique(joined, return_index=True, return_inverse=True)
    sides = {name: np.array([k]) for k, name in enumerate(SIDES[: 2 * len(counts)])}
    return replace(layout, walls=walls, marks=marks, classes=leaders[classes], facets=sides)
