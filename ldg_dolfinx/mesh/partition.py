"""Sharing a mesh's cells among the ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import graph
from dolfinx import mesh as dmesh

from ..base.parallel import any_rank


def partitioner() -> Callable:
    """For DOLFINx. It keeps a layer of ghost cells, and also takes cells that share no face."""
    return dmesh.create_cell_partitioner(_destinations, dmesh.GhostMode.shared_facet, 2)


def _destinations(comm: MPI.Comm, ranks: int, neighbours: Any, ghosts: bool) -> Any:
    """The ranks that get each cell, with its owner first."""
    if any_rank(comm, len(neighbours.array)):
        # With ParMETIS, DOLFINx loses one of MPI's few communicators for each mesh from one rank.
        library = getattr(graph, "partitioner_scotch", graph.partitioner)
        return library()(comm, ranks, neighbours, ghosts)
    # ParMETIS refuses a graph without edges. Any division of it is as good as another.
    owners = np.arange(neighbours.num_nodes, dtype=np.int32) % ranks
    return graph.adjacencylist(owners[:, None])._cpp_object
