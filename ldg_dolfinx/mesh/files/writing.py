"""A layout as a Gmsh file of format 2.2, which `read_mesh` opens with its groups and periods."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import basix
import numpy as np

from ..layout import NONE, Layout, entities, geometry_element

# Gmsh's types for the degrees 1 and 2, and its nodes, each as the vertices that it lies amid.
_ELEMENTS = {
    "point": ((15, 15), "0"),
    "interval": ((1, 8), "0 1 01"),
    "triangle": ((2, 9), "0 1 2 01 12 02"),
    "quadrilateral": ((3, 10), "0 1 3 2 01 13 23 02 03"),
    "tetrahedron": ((4, 11), "0 1 2 3 01 12 02 03 23 13"),
    "hexahedron": (
        (5, 12),
        "0 1 3 2 4 5 7 6 01 02 04 13 15 23 37 26 45 46 57 67 03 05 06 17 27 47 07",
    ),
}


def as_gmsh(layout: Layout, periodic: Sequence[str]) -> str:
    """`periodic` names the parts that are joined. Geometry above degree 2 is lowered to that."""
    if layout.degree > 2:
        layout = replace(layout, degree=2, nodes=layout.at(geometry_element(layout.kind, 2).points))
    d, numbers = layout.dimension, layout.node_numbers() + 1
    x = np.zeros((numbers.max(), 3))
    x[numbers - 1, :d] = layout.nodes
    facet = basix.cell.subentity_types(basix.CellType[layout.kind])[-2][0].name
    on_facets = np.array(layout.element.entity_closure_dofs[d - 1])
    cells = numbers[:, _order(layout.kind, layout.degree)]
    faces = numbers[:, on_facets[:, _order(facet, layout.degree)]]
    outer, open_ = layout.neighbours() == NONE, layout.neighbours(periodic=True) == NONE
    groups = [
        *(
            (d - 1, name, facet, faces[own])
            for name in layout.facets
            if (own := layout.part(name, periodic) & (outer if name in periodic else open_)).any()
        ),
        *(
            (d, name, layout.kind, cells[np.isin(layout.origins, members)])
            for name, members in layout.regions.items()
        ),
    ]
    # A group goes by its number too, so one that is named by a number keeps it.
    first = 1 + max((int(name) for _, name, *_ in groups if name.isdecimal()), default=0)
    tags = [int(name) if name.isdecimal() else first + k for k, (_, name, *_) in enumerate(groups)]
    names = [
        f'{dimension} {tag} "{" ".join(name.replace(chr(34), chr(39)).split())}"'
        for tag, (dimension, name, *_) in zip(tags, groups, strict=True)
        if not name.isdecimal()
    ]
    blocks = [(0, layout.kind, cells), *((t, *g[2:]) for t, g in zip(tags, groups, strict=True))]
    elements = (
        f"{_ELEMENTS[kind][0][layout.degree - 1]} 2 {tag} {tag + 1} {_joined(row)}"
        for tag, kind, rows in blocks
        for row in rows.tolist()
    )
    lines = [
        *("$MeshFormat", "2.2 0 8", "$EndMeshFormat"),
        *_section("PhysicalNames", names),
        *_section("Nodes", [f"{k} {_joined(row)}" for k, row in enumerate(x.tolist(), 1)]),
        *_section("Elements", [f"{k} {text}" for k, text in enumerate(elements, 1)]),
        *_periods(layout, numbers),
    ]
    return "\n".join([*lines, ""])


def _order(kind: str, degree: int) -> np.ndarray:
    """For each of Gmsh's nodes, Basix's."""
    if kind == "point":
        return np.zeros(1, int)
    corners, points = basix.geometry(basix.CellType[kind]), geometry_element(kind, degree).points
    amid = _ELEMENTS[kind][1].split()[: len(points)]
    places = np.array([corners[list(map(int, vertices))].mean(axis=0) for vertices in amid])
    return np.abs(places[:, None] - points).sum(axis=2).argmin(axis=1)


def _periods(layout: Layout, numbers: np.ndarray) -> list[str]:
    """One link, in which each joined vertex is paired both ways with one of its class."""
    nodes, leaders = np.zeros(len(layout.classes), int), np.zeros(layout.classes.max() + 1, int)
    nodes[layout.cells] = numbers[:, : len(entities(layout.kind, 0))]
    np.maximum.at(leaders, layout.classes, nodes)
    pairs = np.c_[nodes, leaders[layout.classes]]
    pairs = pairs[(nodes > 0) & (nodes != pairs[:, 1])]
    rows = [_joined(pair) for pair in np.r_[pairs, pairs[:, ::-1]].tolist()]
    link = ["$Periodic", "1", f"{layout.dimension} 1 1", str(len(rows)), *rows, "$EndPeriodic"]
    return link if rows else []


def _section(name: str, rows: list[str]) -> Iterator[str]:
    yield from (f"${name}", str(len(rows)), *rows, f"$End{name}")


def _joined(numbers: Iterable[float]) -> str:
    return " ".join(map(repr, numbers))
