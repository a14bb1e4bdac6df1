"""Random fields that are the same on any number of ranks."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import validation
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
    return function
