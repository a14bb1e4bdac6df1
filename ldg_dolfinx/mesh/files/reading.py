"""Distributing a mesh from a file, with its groups."""

from collections import defaultdict
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from ...base import notices
from ...base.errors import InputError
from ...base.failures import ending_all_ranks
from ...base.parallel import on_root
from ..domain import SIDES, Domain
from ..partition import partitioner
from ..periodic import identified, is_periodic, seams, wrapped_mesh
from .gmsh_files import read_gmsh
from .raw import RawMesh
from .xdmf_files import read_xdmf

# Dimension and number of vertices. The vertices come first among an element's nodes.
_SHAPES = {
    "point": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}


@dataclass
class _Arrays:
    """`cells` are in DOLFINx's order. Groups are keys of `facets`, or indices of cells."""

    x: np.ndarray
    cells: np.ndarray
    twins: list[np.ndarray]
    name: str
    degree: int
    facets: dict[str, np.ndarray]
    regions: dict[str, np.ndarray]

    def split(self, facet: np.ndarray) -> None:
        """Put a vertex in the middle of a boundary facet of a straight simplex."""
        (owner,) = np.flatnonzero(np.isin(self.cells, facet).sum(axis=1) == len(facet))
        pieces, faces = (
            np.where(whole == facet[:, None], len(self.x), whole)
            for whole in (self.cells[owner], facet)
        )
        for name, keys in self.facets.items():
            if _keys(facet[None])[0] in keys:
                self.facets[name] = np.r_[keys, _keys(faces)]
        for name, members in self.regions.items():
            if owner in members:
                self.regions[name] = np.r_[members, len(self.cells) + np.arange(len(facet) - 1)]
        self.x = np.r_[self.x, [self.x[facet].mean(axis=0)]]
        self.cells[owner] = pieces[0]
        self.cells = np.r_[self.cells, pieces[1:]]


def read_mesh(
    path: str | PathLike[str],
    *,
    refinements: int = 0,
    tags: str | None = None,
    periodic: bool = True,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a Gmsh (.msh) or XDMF (.xdmf) mesh. Groups go by their names and their numbers.

    Each of the `refinements`, which need a Gmsh file, halves every edge and straightens it.
    `tags` names the cell attribute of an XDMF file that holds the groups. The sides that a Gmsh
    file calls `periodic` are joined, or else they are walls.
    """
    with ending_all_ranks(comm):
        return _distributed(path, refinements, tags, periodic, comm)


def _distributed(
    path: str | PathLike[str], refinements: int, tags: str | None, periodic: bool, comm: MPI.Comm
) -> Domain:
    arrays: list[np.ndarray] = []

    def read() -> tuple:
        try:
            raw = _read(Path(path), refinements, tags, periodic)
            mesh = _prepare(raw)
            classes, joined = _join(mesh, raw.warnings) if mesh.twins else (np.zeros(0, int), None)
        except (InputError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"The mesh {path} cannot be read: {cause}") from error
        arrays.extend([mesh.x, mesh.cells, classes])
        facts = mesh.name, mesh.degree, mesh.facets, mesh.regions
        return mesh.x[:0], mesh.cells[:0], classes[:0], *facts, joined, raw.warnings

    *empty, name, degree, facets, regions, joined, warnings = on_root(comm, read)
    for warning in warnings:
        notices.warn(warning)
    x, cells, classes = arrays or empty
    variant = basix.LagrangeVariant.equispaced
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, degree, variant, shape=x.shape[1:]))
    if joined is None:
        mesh = dmesh.create_mesh(comm, cells, element, x, partitioner())
    else:
        mesh = wrapped_mesh(comm, element, x, cells, classes)

    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    exterior = dmesh.exterior_facet_indices(mesh.topology)
    nodes = dmesh.entities_to_geometry(mesh, dimension - 1, exterior)
    corners = len(basix.topology(mesh.basix_cell())[dimension - 1][0])
    keys = _keys(mesh.geometry.input_global_indices[nodes[:, :corners]])
    original = mesh.topology.original_cell_index
    return Domain(
        mesh,
        {name: exterior[np.isin(keys, members)] for name, members in facets.items()},
        {name: np.flatnonzero(np.isin(original, members)) for name, members in regions.items()},
        periodic=joined or (),
    )


def _join(mesh: _Arrays, warnings: list[str]) -> tuple[np.ndarray, list[str]]:
    """The nodes' classes, and the names of the parts that are periodic."""
    pairs = np.concatenate(mesh.twins)
    joined = seams(basix.CellType[mesh.name], mesh.cells, identified(len(mesh.x), pairs))
    walls = joined[~is_periodic(joined, mesh.twins)]
    if len(walls):
        place = ", ".join(f"{z:.4g}" for z in mesh.x[walls[0]].mean(axis=0))
        fault = f"wall near ({place}) has only two edges along the period"
        if mesh.degree > 1 or mesh.name not in ("triangle", "tetrahedron"):
            raise InputError(f"its {fault}. Give it three or more.")
        warnings.append(f"The mesh's {fault}, so {len(walls)} of its facets have been split.")
        for facet in walls:
            mesh.split(facet)
    names = _joined_parts(mesh.x, joined[is_periodic(joined, mesh.twins)], mesh.facets)
    return identified(len(mesh.x), pairs), names


def _joined_parts(x: np.ndarray, joined: np.ndarray, groups: dict[str, np.ndarray]) -> list[str]:
    """The groups and the sides of the bounding box that hold some of these facets."""
    names = [name for name, members in groups.items() if np.isin(_keys(joined), members).any()]
    ends, slack = np.stack([x.min(axis=0), x.max(axis=0)], axis=1), 1e-9 * np.ptp(x, axis=0)
    on_sides = (np.abs(x[joined][..., None] - ends) <= slack[:, None]).all(axis=1).any(axis=0)
    sides = [side for side, on in zip(SIDES, on_sides.ravel(), strict=False) if on]
    return names + [side for side in sides if side not in groups]


def _read(path: Path, refinements: int, tags: str | None, periodic: bool) -> RawMesh:
    if path.suffix.lower() == ".msh":
        if tags is not None:
            raise InputError("`tags` is for XDMF. A Gmsh file has its physical groups.")
        return read_gmsh(path, refinements, periodic)
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        raise InputError("its name must end in .msh or .xdmf.")
    if refinements:
        raise InputError("only Gmsh meshes can be refined.")
    return read_xdmf(path, tags)


def _prepare(raw: RawMesh) -> _Arrays:
    if unknown := {shape for shape, _ in raw.blocks} - set(_SHAPES):
        raise InputError(f"cells of the type {min(unknown)} are not supported.")
    dimension = max((_SHAPES[shape][0] for shape, nodes in raw.blocks if len(nodes)), default=0)
    top = [(shape, nodes) for shape, nodes in raw.blocks if _SHAPES[shape][0] == dimension]
    if not dimension:
        raise InputError("it holds no cells.")
    if len(top) > 1:
        kinds = " and ".join(f"{shape}s" for shape, _ in top)
        raise InputError(f"it mixes {kinds}. Mesh it with one type of cell.")
    ((shape, cells),) = top
    corners = _SHAPES[shape][1]
    # Converters repeat a cell for each group that it is in.
    cells = cells[np.sort(np.unique(_keys(cells[:, :corners]), return_index=True)[1])]
    if cells.min() < 0 or cells.max() >= len(raw.x) or not np.isfinite(raw.x).all():
        raise InputError("its cells have nodes that are missing or not finite.")
    used = np.unique(cells)
    x, renumber = raw.x[used], np.full(len(raw.x), -1)
    renumber[used] = np.arange(len(used))
    if (np.ptp(x[:, dimension:], axis=0) > 1e-10 * np.ptp(x, axis=0).max()).any():
        raise InputError(
            f"its {dimension}D cells do not lie in the {['x axis', 'xy plane'][dimension - 1]}. "
            "If it should have more dimensions, put the domain itself in a physical group."
        )

    name = "interval" if shape == "line" else shape
    sizes = {basix.ufl.element("Lagrange", name, degree).dim: degree for degree in range(1, 6)}
    try:
        degree = sizes[cells.shape[1]]
        order = raw.node_order(name, degree, cells.shape[1])
    except (KeyError, RuntimeError):
        raise InputError(
            f"{shape}s with {cells.shape[1]} nodes are not supported. Export "
            " complete elements of degree 1 to 5."
        ) from None
    cell_keys = _keys(cells[:, :corners])
    facets, regions = defaultdict(list), defaultdict(list)
    for names, kind, nodes in raw.groups:
        if kind not in _SHAPES or not 0 <= nodes.min() <= nodes.max() < len(raw.x):
            raise InputError(f"its group {names[0]} has elements that are not of this mesh.")
        codimension, count = dimension - _SHAPES[kind][0], _SHAPES[kind][1]
        for group in names:
            if codimension == 0:
                regions[group].append(np.flatnonzero(np.isin(cell_keys, _keys(nodes[:, :count]))))
            elif codimension == 1:
                facets[group].append(_keys(renumber[nodes[:, :count]]))
    joined = [{key: np.concatenate(value) for key, value in g.items()} for g in (facets, regions)]
    links = (renumber[link] for link in raw.twins)
    twins = [kept for link in links if len(kept := link[(link >= 0).all(axis=1)])]
    arrays = x[:, :dimension].copy(), renumber[cells[:, order]].copy()
    return _Arrays(*arrays, twins, name, degree, *joined)


def _keys(vertices: np.ndarray) -> np.ndarray:
    """One comparable item for each row, whatever the order within it."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"S{8 * rows.shape[1]}").ravel()
