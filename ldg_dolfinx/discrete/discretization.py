"""A problem's data on its mesh, checked."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .. import memory
from ..data.inventory import Inventory
from ..data.refinement import Refinement
from ..data.scrutiny import warn_of_doubt
from ..errors import concerning
from ..forms.physics import Physics
from ..forms.space import Space
from ..forms.walls import Wall, find_walls
from ..parallel import total
from ..problem import Problem
from .basis import Basis
from .faces import Faces
from .initial import InitialDatum, integrate_initial
from .medium import anisotropy_root, weighted_volumes
from .membranes import Sheet, find_sheets


@dataclass(frozen=True)
class Discretization:
    """`volumes` is each cell's ∫ω, and `root` the anisotropy's square root.

    `source` and `fluxes`, by wall, say where those need more than the scheme's quadrature.
    `closed` says, by face and species, where one of the membranes' `sheets` gives the whole flux.
    """

    space: Space
    physics: Physics
    basis: Basis
    volumes: np.ndarray
    root: fem.Function | None
    walls: list[Wall]
    initial: InitialDatum
    inventory: Inventory
    source: Refinement
    fluxes: list[Refinement]
    faces: Faces
    sheets: list[Sheet]
    closed: np.ndarray

    def by_boundary(self, inflows: np.ndarray) -> np.ndarray:
        """From this rank's share by wall to the whole rates, as (boundary entry, species)."""
        rates = np.zeros((len(self.physics.problem.boundaries), self.physics.size))
        for wall, inflow in zip(self.walls, inflows, strict=True):
            for species, entry in wall.entries.items():
                rates[entry, species] += inflow[species]
        return total(self.basis.comm, rates)[:, : self.physics.fields.first]


def discretize(problem: Problem, space: Space) -> Discretization:
    physics = Physics(problem)
    basis = Basis(physics.domain.mesh, space.degree, space.quadrature_degree)
    with concerning("mesh"):
        memory.require(basis.comm, memory_needed(basis, physics.size))
    with concerning("medium"):
        volumes, root = weighted_volumes(physics, basis), anisotropy_root(physics, basis)
    with concerning("boundary"):
        walls = find_walls(physics)
    faces = Faces(basis)
    sheets, closed = find_sheets(physics, basis, faces)
    inventory = Inventory(physics, walls)
    start, source, *fluxes = (
        Refinement(datum, basis)
        for datum in (inventory.initial, inventory.source, *inventory.fluxes)
    )
    with concerning("exact" if problem.initial is None else "initial"):
        initial = integrate_initial(physics, basis, start)
    for refinement in (start, source, *fluxes):
        warn_of_doubt(refinement)
    return Discretization(
        space,
        physics,
        basis,
        volumes,
        root,
        walls,
        initial,
        inventory,
        source,
        fluxes,
        faces,
        sheets,
        closed,
    )


def memory_needed(basis: Basis, species: int) -> float:
    simplices = basis.mesh.ufl_cell().is_simplex
    cells = basis.cell_map.size_global
    return memory.estimate(cells, basis.dimension, simplices, basis.degree, species)
