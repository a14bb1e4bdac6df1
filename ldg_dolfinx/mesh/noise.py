"""Random fields that are the same on any number of ranks."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..base import validation
from ..base.parallel import any_rank, comm_of
from .domain import Domain, as_domain


def random_field(domain: Domain | Mesh, seed: int = 0) -> fem.Function:
    """A value in each cell, uniform in (−1, 1), that depends on the seed and the cell alone."""
    mesh = as_domain(domain).mesh
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    # Unlike a Generator's methods, a bit generator's raw stream is the same in every NumPy.
    bits = np.random.PCG64(validation.integer("The seed", seed, 0)).random_raw(cells)
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    values = bits[mesh.topology.original_cell_index] / 2.0**63 - 1
    function.x.array[function.function_space.dofmap.list[:, 0]] = values
    function.seed = seed
    return function


def seed_of(function: fem.Function) -> int | None:
    """That of a `random_field` whose values nobody has changed. All ranks must ask together."""
    seed, mesh = getattr(function, "seed", None), function.function_space.mesh
    if seed is None:
        return None
    changed = not np.array_equal(function.x.array, random_field(mesh, seed).x.array)
    return None if any_rank(comm_of(mesh), changed) else seed
