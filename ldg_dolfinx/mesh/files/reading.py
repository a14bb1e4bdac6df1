"""Reading a mesh file on one rank, and distributing the mesh with its groups."""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from ...base import notices
from ...base.errors import InputError
from ...base.failures import ending_all_ranks
from ...base.parallel import on_root
from ..cell_types import ufl_mesh
from ..domain import Domain, corner_nodes
from ..partition import partitioner
from ..periodic import wrapped_mesh
from .arrays import MeshArrays, arrays_of, vertex_keys
from .gmsh_files import read_gmsh
from .raw import RawMesh
from .xdmf_files import read_xdmf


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
    file calls `periodic` are joined, or else they are walls. All ranks must call it together.
    """
    with ending_all_ranks(comm):
        arrays = _read_on_root(path, refinements, tags, periodic, comm)
        for warning in arrays.warnings:
            notices.warn(warning)
        return _distributed(arrays, comm)


def _read_on_root(
    path: str | PathLike[str], refinements: int, tags: str | None, periodic: bool, comm: MPI.Comm
) -> MeshArrays:
    """Give rank 0 the file's arrays, and the other ranks all but its nodes and cells."""
    complete: MeshArrays | None = None

    def read() -> MeshArrays:
        nonlocal complete
        try:
            complete = arrays_of(_read_file(Path(path), refinements, tags, periodic))
        except (InputError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"The mesh {path} cannot be read: {cause}") from error
        return complete.without_cells()

    without_cells = on_root(comm, read)
    return complete or without_cells


def _read_file(path: Path, refinements: int, tags: str | None, periodic: bool) -> RawMesh:
    """Read a file in the format that its suffix names."""
    if path.suffix.lower() == ".msh":
        if tags is not None:
            raise InputError("`tags` is for XDMF. A Gmsh file has its physical groups.")
        return read_gmsh(path, refinements, periodic)
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        raise InputError("its name must end in .msh or .xdmf.")
    if refinements:
        raise InputError("only Gmsh meshes can be refined.")
    return read_xdmf(path, tags)


def _distributed(arrays: MeshArrays, comm: MPI.Comm) -> Domain:
    """Partition rank 0's cells, and find each rank's members of the groups."""
    geometry = ufl_mesh(arrays.kind, arrays.degree, arrays.x.shape[1])
    if arrays.periodic_parts is None:
        mesh = dmesh.create_mesh(comm, arrays.cells, geometry, arrays.x, partitioner())
    else:
        mesh = wrapped_mesh(comm, geometry, arrays.x, arrays.cells, arrays.classes)

    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    exterior = dmesh.exterior_facet_indices(mesh.topology)
    keys = vertex_keys(mesh.geometry.input_global_indices[corner_nodes(mesh, exterior)])
    facets = {name: exterior[np.isin(keys, members)] for name, members in arrays.facets.items()}
    regions = {
        name: np.flatnonzero(np.isin(mesh.topology.original_cell_index, members))
        for name, members in arrays.regions.items()
    }
    return Domain(mesh, facets, regions, periodic=arrays.periodic_parts or ())
