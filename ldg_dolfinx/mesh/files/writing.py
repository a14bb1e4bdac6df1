"""Writing a layout as a Gmsh file of format 2.2.

`read_mesh` opens such a file with its groups and periods.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..cell_types import facet_kind, reference_corners
from ..layout import NONE, Layout, geometry_element

_GMSH_TYPES = {
    "point": {1: 15, 2: 15},
    "interval": {1: 1, 2: 8},
    "triangle": {1: 2, 2: 9},
    "quadrilateral": {1: 3, 2: 10},
    "tetrahedron": {1: 4, 2: 11},
    "hexahedron": {1: 5, 2: 12},
}
"""Gmsh's number for each type of element, by degree."""
_GMSH_NODES = {
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 02",
    "quadrilateral": "0 1 3 2 01 13 23 02 03",
    "tetrahedron": "0 1 2 3 01 12 02 03 23 13",
    "hexahedron": "0 1 3 2 4 5 7 6 01 02 04 13 15 23 37 26 45 46 57 67 03 05 06 17 27 47 07",
}
"""The nodes of degree 2 in Gmsh's order. Each lies amid the vertices of Basix's that it lists."""


class _PhysicalGroup(NamedTuple):
    """A part of the boundary or a region, with its `elements` of one `kind` as (element, node)."""

    dimension: int
    name: str
    kind: str
    elements: np.ndarray


def as_gmsh(layout: Layout, periodic: Sequence[str]) -> str:
    """Return the text of the file. `periodic` names the parts of the boundary that are joined.

    A geometry of a degree above 2 is lowered to that.
    """
    if layout.degree > 2:
        layout = layout.quadratic()
    numbers = layout.node_numbers() + 1  # Gmsh counts from 1
    x = np.zeros((numbers.max(), 3))
    x[numbers - 1, : layout.dimension] = layout.nodes
    cells = numbers[:, _gmsh_order(layout.kind, layout.degree)]
    groups = _boundary_groups(layout, numbers, periodic) + _region_groups(layout, cells)

    names = []
    elements = _element_rows(layout.kind, layout.degree, cells, tag=0)
    for tag, group in zip(_tags(groups), groups, strict=True):
        if not group.name.isdecimal():
            names.append(f"{group.dimension} {tag} {_quoted(group.name)}")
        elements += _element_rows(group.kind, layout.degree, group.elements, tag)

    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    lines += _section("PhysicalNames", names)
    lines += _section("Nodes", _counted(map(_row, x.tolist())))
    lines += _section("Elements", _counted(elements))
    lines += _periodic_section(layout, numbers)
    return "\n".join(lines) + "\n"


def _boundary_groups(
    layout: Layout, numbers: np.ndarray, periodic: Sequence[str]
) -> list[_PhysicalGroup]:
    """List the parts of the boundary that have facets. `numbers` is as (cell, node)."""
    kind = facet_kind(layout.kind)
    facets = numbers[:, layout.nodes_on_facets[:, _gmsh_order(kind, layout.degree)]]
    is_wall_or_seam = layout.neighbours() == NONE
    is_wall = layout.neighbours(periodic=True) == NONE
    groups = []
    for name in layout.facets:
        on_boundary = is_wall_or_seam if name in periodic else is_wall
        members = layout.in_group(name, periodic) & on_boundary
        if members.any():
            groups.append(_PhysicalGroup(layout.dimension - 1, name, kind, facets[members]))
    return groups


def _region_groups(layout: Layout, cells: np.ndarray) -> list[_PhysicalGroup]:
    """List the regions. `cells` has the numbers of the nodes in Gmsh's order, as (cell, node)."""
    return [
        _PhysicalGroup(layout.dimension, name, layout.kind, cells[np.isin(layout.origins, members)])
        for name, members in layout.regions.items()
    ]


def _tags(groups: list[_PhysicalGroup]) -> list[int]:
    """Number the groups. A group goes by its number too, so one that is named by one keeps it."""
    taken = [int(group.name) for group in groups if group.name.isdecimal()]
    first_free = max(taken, default=0) + 1
    return [
        int(group.name) if group.name.isdecimal() else first_free + k
        for k, group in enumerate(groups)
    ]


def _element_rows(kind: str, degree: int, elements: np.ndarray, tag: int) -> list[str]:
    """Return a row for each element, with two tags: its physical group's and its entity's."""
    start = f"{_GMSH_TYPES[kind][degree]} 2 {tag} {tag + 1}"
    return [f"{start} {_row(nodes)}" for nodes in elements.tolist()]


def _gmsh_order(kind: str, degree: int) -> np.ndarray:
    """Return for each of Gmsh's nodes the one of Basix's that has the same reference place."""
    if kind == "point":
        return np.zeros(1, int)
    corners = reference_corners(kind)
    basix_nodes = geometry_element(kind, degree).points
    amid = _GMSH_NODES[kind].split()[: len(basix_nodes)]
    gmsh_nodes = np.array([corners[list(map(int, vertices))].mean(axis=0) for vertices in amid])
    return np.abs(gmsh_nodes[:, None] - basix_nodes).sum(axis=2).argmin(axis=1)


def _periodic_section(layout: Layout, numbers: np.ndarray) -> list[str]:
    """Return the lines of the section $Periodic, or none if no vertices are joined.

    It has one link, in which each joined vertex is paired both ways with the last of its class.
    """
    node_of_vertex = np.zeros(len(layout.classes), int)  # it stays 0 for a vertex without cells
    node_of_vertex[layout.cells] = numbers[:, : layout.cells.shape[1]]
    last_of_class = np.zeros(layout.classes.max() + 1, int)
    np.maximum.at(last_of_class, layout.classes, node_of_vertex)
    partners = last_of_class[layout.classes]
    is_joined = (node_of_vertex > 0) & (node_of_vertex != partners)
    if not is_joined.any():
        return []
    pairs = np.c_[node_of_vertex, partners][is_joined]
    rows = [_row(pair) for pair in np.r_[pairs, pairs[:, ::-1]].tolist()]
    return ["$Periodic", "1", f"{layout.dimension} 1 1", str(len(rows)), *rows, "$EndPeriodic"]


def _section(name: str, rows: list[str]) -> list[str]:
    return [f"${name}", str(len(rows)), *rows, f"$End{name}"]


def _counted(rows: Iterable[str]) -> list[str]:
    return [f"{number} {row}" for number, row in enumerate(rows, 1)]


def _row(numbers: Iterable[float]) -> str:
    return " ".join(map(repr, numbers))


def _quoted(name: str) -> str:
    """Put a name in double quotes, with no others and no line breaks within."""
    words = name.replace('"', "'").split()
    return '"' + " ".join(words) + '"'
