"""Random fields that are the same on any number of ranks."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..base import validation
from ..base.parallel import any_rank, comm_of
from .domain import Domain, as_domain


def random_field(domain: Domain | Mesh, seed: int = 0) -> fem.Function:
    """Return a function with a random value in each cell, uniform in (−1, 1).

    The value depends on the seed and the cell alone. All ranks must call it together.
    """
    mesh = as_domain(domain).mesh
    cell_count = mesh.topology.index_map(mesh.topology.dim).size_global
    # Unlike a Generator's methods, a bit generator's raw stream is the same in every NumPy.
    bits = np.random.PCG64(validation.integer("The seed", seed, 0)).random_raw(cell_count)
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    values = bits[mesh.topology.original_cell_index] / 2.0**63 - 1
    function.x.array[function.function_space.dofmap.list[:, 0]] = values
    function.seed = seed
    return function


def seed_of(function: fem.Function) -> int | None:
    """Return the seed of a `random_field` whose values nobody has changed, or else None.

    All ranks must call it together.
    """
    seed = getattr(function, "seed", None)
    if seed is None:
        return None
    mesh = function.function_space.mesh
    has_changed = not np.array_equal(function.x.array, random_field(mesh, seed).x.array)
    return None if any_rank(comm_of(mesh), has_changed) else seed
