"""Checking a mesh from a file, and bringing it into the form that DOLFINx takes, on one rank."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np

from ...base.errors import InputError
from ..domain import BRANCHES, ON_SIDE, SIDES
from ..periodic import classes_from_pairs, is_periodic, seams
from .raw import RawMesh


class _ElementShape(NamedTuple):
    """The dimension of an element, and how many of its first nodes are its vertices."""

    dimension: int
    corners: int


_SHAPES = {
    "point": _ElementShape(0, 1),
    "line": _ElementShape(1, 2),
    "triangle": _ElementShape(2, 3),
    "quadrilateral": _ElementShape(2, 4),
    "tetrahedron": _ElementShape(3, 4),
    "hexahedron": _ElementShape(3, 8),
}
_HIGHEST_DEGREE = 5
_FLATNESS = 1e-10
"""A mesh lacks an axis if it spreads along it by at most this share of its extent."""


@dataclass
class MeshArrays:
    """The cells of a mesh, with the nodes that they use and with their groups.

    x: the coordinates, as (node, axis).
    cells: the rows of x as (cell, node), in DOLFINx's order.
    kind, degree: Basix's name for the type of the cells, and the degree of their geometry.
    facets: by name, the `vertex_keys` of a group's facets.
    regions: by name, the indices of a group's cells.
    warnings: what the user must be told about the mesh.
    classes: by node, its class as periodic.py has it. It is empty unless the mesh is periodic.
    periodic_parts: the names of the parts that are joined, or None if the mesh is not periodic.
    """

    x: np.ndarray
    cells: np.ndarray
    kind: str
    degree: int
    facets: dict[str, np.ndarray]
    regions: dict[str, np.ndarray]
    warnings: list[str]
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    periodic_parts: list[str] | None = None

    def without_cells(self) -> "MeshArrays":
        """Return what the ranks need that have not read the file."""
        return replace(self, x=self.x[:0], cells=self.cells[:0], classes=self.classes[:0])

    def split_facet(self, facet: np.ndarray) -> None:
        """Put a vertex in the middle of a boundary facet of a straight simplex, and split both.

        `facet` has its vertices. The parts stay in the groups of the facet and of the cell.
        """
        (owner,) = np.flatnonzero(np.isin(self.cells, facet).sum(axis=1) == len(facet))
        # In each part, the new vertex replaces one of the facet's.
        new_vertex = len(self.x)
        new_cells = np.where(self.cells[owner] == facet[:, None], new_vertex, self.cells[owner])
        new_facets = np.where(facet == facet[:, None], new_vertex, facet)
        for name, keys in self.facets.items():
            if vertex_keys(facet[None])[0] in keys:
                self.facets[name] = np.r_[keys, vertex_keys(new_facets)]
        for name, members in self.regions.items():
            if owner in members:
                self.regions[name] = np.r_[members, len(self.cells) + np.arange(len(facet) - 1)]
        self.x = np.r_[self.x, [self.x[facet].mean(axis=0)]]
        self.cells[owner] = new_cells[0]
        self.cells = np.r_[self.cells, new_cells[1:]]


def arrays_of(raw: RawMesh) -> MeshArrays:
    """Take the elements of the highest dimension as the cells, and join the periodic sides.

    The message of an InputError is a clause about the file.
    """
    shape, cells = _distinct_cells(raw)
    dimension = _SHAPES[shape].dimension
    used_nodes = np.unique(cells)
    x = raw.x[used_nodes]
    new_numbers = np.full(len(raw.x), -1)
    new_numbers[used_nodes] = np.arange(len(used_nodes))

    kind = "interval" if shape == "line" else shape
    degree, node_order = _degree_and_node_order(raw, shape, kind, cells.shape[1])
    facets, regions = _groups(raw, shape, cells, new_numbers)
    arrays = MeshArrays(
        x=x[:, : _space_dimension(x, dimension)].copy(),
        cells=new_numbers[cells[:, node_order]].copy(),
        kind=kind,
        degree=degree,
        facets=facets,
        regions=regions,
        warnings=list(raw.warnings),
    )

    if arrays.x.shape[1] > dimension:
        _require_no_branches(arrays)

    twins = []
    for link in raw.twins:
        pairs = new_numbers[link]
        used_pairs = pairs[(pairs >= 0).all(axis=1)]
        if len(used_pairs):
            twins.append(used_pairs)
    if twins:
        _join_periodic_sides(arrays, twins)
    return arrays


def vertex_keys(vertices: np.ndarray) -> np.ndarray:
    """Return one comparable item for each row of vertices, whatever the order within the row."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"S{rows.itemsize * rows.shape[1]}").ravel()


def _distinct_cells(raw: RawMesh) -> tuple[str, np.ndarray]:
    """Return the shape and the nodes (cell, node) of the elements of the highest dimension."""
    unknown_shapes = {shape for shape, _ in raw.blocks} - set(_SHAPES)
    if unknown_shapes:
        raise InputError(f"cells of the type {min(unknown_shapes)} are not supported.")
    dimensions = [_SHAPES[shape].dimension for shape, nodes in raw.blocks if len(nodes)]
    dimension = max(dimensions, default=0)
    if not dimension:
        raise InputError("it holds no cells.")
    blocks = [
        (shape, nodes) for shape, nodes in raw.blocks if _SHAPES[shape].dimension == dimension
    ]
    if len(blocks) > 1:
        shapes = " and ".join(f"{shape}s" for shape, _ in blocks)
        raise InputError(f"it mixes {shapes}. Mesh it with one type of cell.")
    ((shape, cells),) = blocks
    # Converters repeat a cell for each group that it is in.
    _, first = np.unique(vertex_keys(cells[:, : _SHAPES[shape].corners]), return_index=True)
    cells = cells[np.sort(first)]
    if cells.min() < 0 or cells.max() >= len(raw.x) or not np.isfinite(raw.x).all():
        raise InputError("its cells have nodes that are missing or not finite.")
    return shape, cells


def _space_dimension(x: np.ndarray, dimension: int) -> int:
    """Count the axes up to the last along which the nodes x (node, axis) of such cells spread."""
    extents = np.ptp(x, axis=0)
    spread_axes = np.flatnonzero(extents > _FLATNESS * extents.max())
    return max(dimension, int(spread_axes.max(initial=0)) + 1)


def _require_no_branches(arrays: MeshArrays) -> None:
    """Raise if more than two cells share a facet, which DOLFINx could not partition."""
    corners_of_facets = basix.topology(basix.CellType[arrays.kind])[-2]
    facets = np.concatenate([arrays.cells[:, corners] for corners in corners_of_facets])
    _, counts = np.unique(vertex_keys(facets), return_counts=True)
    if counts.max() > 2:
        raise InputError(BRANCHES)


def _degree_and_node_order(
    raw: RawMesh, shape: str, kind: str, node_count: int
) -> tuple[int, np.ndarray]:
    """Return the degree of cells with so many nodes, and the file's `node_order` for them."""
    degrees = {
        basix.ufl.element("Lagrange", kind, degree).dim: degree
        for degree in range(1, _HIGHEST_DEGREE + 1)
    }
    try:
        degree = degrees[node_count]
        return degree, raw.node_order(kind, degree, node_count)
    except (KeyError, RuntimeError):
        raise InputError(
            f"{shape}s with {node_count} nodes are not supported. Export "
            f" complete elements of degree 1 to {_HIGHEST_DEGREE}."
        ) from None


def _groups(
    raw: RawMesh, cell_shape: str, cells: np.ndarray, new_numbers: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the `facets` and the `regions` of MeshArrays. Other groups are left out.

    `cells` has the file's numbers of the nodes, and `new_numbers` maps those to the final ones.
    """
    dimension, corners = _SHAPES[cell_shape]
    cell_keys = vertex_keys(cells[:, :corners])
    facets = defaultdict(list)
    regions = defaultdict(list)
    for names, shape, nodes in raw.groups:
        if shape not in _SHAPES or not 0 <= nodes.min() <= nodes.max() < len(raw.x):
            raise InputError(f"its group {names[0]} has elements that are not of this mesh.")
        vertices = nodes[:, : _SHAPES[shape].corners]
        for name in names:
            if _SHAPES[shape].dimension == dimension:
                regions[name].append(np.flatnonzero(np.isin(cell_keys, vertex_keys(vertices))))
            elif _SHAPES[shape].dimension == dimension - 1:
                facets[name].append(vertex_keys(new_numbers[vertices]))
    return (
        {name: np.concatenate(parts) for name, parts in facets.items()},
        {name: np.concatenate(parts) for name, parts in regions.items()},
    )


def _join_periodic_sides(arrays: MeshArrays, twins: list[np.ndarray]) -> None:
    """Set the `classes` and the `periodic_parts`, for `twins` as in a `RawMesh`."""
    pairs = np.concatenate(twins)
    classes = classes_from_pairs(len(arrays.x), pairs)
    joined_facets = seams(basix.CellType[arrays.kind], arrays.cells, classes)
    in_periodic_side = is_periodic(joined_facets, twins)
    if not in_periodic_side.all():
        _split_short_walls(arrays, joined_facets[~in_periodic_side])
    arrays.periodic_parts = _parts_with(arrays, joined_facets[in_periodic_side])
    arrays.classes = classes_from_pairs(len(arrays.x), pairs)  # with the nodes of the splits


def _split_short_walls(arrays: MeshArrays, facets: np.ndarray) -> None:
    """Split the facets (facet, corner) of walls that have only two edges along a period.

    The period would join them to each other. It raises unless the cells are straight simplices.
    """
    place = ", ".join(f"{coordinate:.4g}" for coordinate in arrays.x[facets[0]].mean(axis=0))
    fault = f"wall near ({place}) has only two edges along the period"
    if arrays.degree > 1 or arrays.kind not in ("triangle", "tetrahedron"):
        raise InputError(f"its {fault}. Give it three or more.")
    arrays.warnings.append(f"The mesh's {fault}, so {len(facets)} of its facets have been split.")
    for facet in facets:
        arrays.split_facet(facet)


def _parts_with(arrays: MeshArrays, facets: np.ndarray) -> list[str]:
    """Name the groups and the sides of the bounding box that hold some of these facets."""
    keys = vertex_keys(facets)
    names = [name for name, members in arrays.facets.items() if np.isin(keys, members).any()]
    x = arrays.x
    ends = np.stack([x.min(axis=0), x.max(axis=0)], axis=1)
    tolerances = ON_SIDE * np.ptp(x, axis=0)
    # As (facet, corner, axis, end).
    corner_in_side = np.abs(x[facets][..., None] - ends) <= tolerances[:, None]
    holds_a_facet = corner_in_side.all(axis=1).any(axis=0).ravel()
    sides = [side for side, holds in zip(SIDES, holds_a_facet, strict=False) if holds]
    return names + [side for side in sides if side not in arrays.facets]
