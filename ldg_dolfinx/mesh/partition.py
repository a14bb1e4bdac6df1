"""Sharing a mesh's cells among the ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import graph
from dolfinx import mesh as dmesh

from ..base.parallel import any_rank

_CELLS_PER_FACET = 2
"""The most cells that share a facet."""


def partitioner() -> Callable:
    """Return a partitioner for DOLFINx that keeps a layer of ghost cells.

    It also takes a mesh in which no two cells share a face.
    """
    ghost_mode = dmesh.GhostMode.shared_facet
    return dmesh.create_cell_partitioner(_destinations, ghost_mode, _CELLS_PER_FACET)


def _destinations(comm: MPI.Comm, ranks: int, neighbours: Any, ghosts: bool) -> Any:
    """List the ranks that get each cell, with its owner first. All ranks call it together.

    `neighbours` is this rank's part of the graph that links the cells through their faces.
    """
    if any_rank(comm, len(neighbours.array)):
        # SCOTCH is preferred. With ParMETIS, DOLFINx loses one of MPI's few communicators for
        # each mesh that starts on one rank.
        library = getattr(graph, "partitioner_scotch", graph.partitioner)
        return library()(comm, ranks, neighbours, ghosts)
    # ParMETIS refuses a graph without edges. Any division of it is as good as another.
    owners = np.arange(neighbours.num_nodes, dtype=np.int32) % ranks
    return graph.adjacencylist(owners[:, None])._cpp_object
