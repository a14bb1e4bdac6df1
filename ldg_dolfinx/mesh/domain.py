"""A mesh whose boundary parts and regions have names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices

from ..base import validation
from ..base.errors import InputError
from ..base.parallel import collective, comm_of, largest, total

type Part = str | int | Callable[[np.ndarray], np.ndarray]
"""A part of the boundary: a name, a group's number, or a test on points (axis, point)."""

SIDES = ("left", "right", "bottom", "top", "front", "back")
"""The sides of a box. Side 2k is the lower end of axis k, and side 2k + 1 is its upper end."""
ON_SIDE = 1e-9
"""A vertex lies in a side of the bounding box if it is within this share of the box's length."""
BRANCHES = "the mesh branches: three or more cells meet in one facet, which is not supported."
_ON_AXIS = 1e-9
"""A radius counts as 0 if it is within this share of the largest one."""


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh, with the local indices of named `facets` and of named `regions`' cells.

    Where no group has the name, "left", "right" (x), "bottom", "top" (y), "front" and "back" (z)
    are the sides of the bounding box, and "all" is the whole boundary.

    The mesh may be a curve or a surface in a space of more dimensions. Its boundary is its rim.

    With a `symmetry`, "cylinder" or "sphere", x is the radius of a round body, and y its axis.
    `periodic` names the sides and groups that `box` or `read_mesh` has joined to others.

    All ranks must make it together, and call each of its methods together.
    """

    mesh: Mesh
    facets: Mapping[str, np.ndarray] = field(default_factory=dict)
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)
    _: KW_ONLY
    symmetry: str | None = None
    periodic: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_cells()
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        self.mesh.topology.create_connectivity(self.dimension, self.dimension - 1)
        self._check_facets()
        self._check_symmetry()

    @property
    def comm(self) -> MPI.Comm:
        return comm_of(self.mesh)

    @property
    def dimension(self) -> int:
        """That of the cells."""
        return self.mesh.topology.dim

    @property
    def space_dimension(self) -> int:
        """The number of coordinates."""
        return self.mesh.geometry.dim

    @property
    def is_manifold(self) -> bool:
        """Whether it is a curve or a surface in a space of more dimensions."""
        return self.dimension < self.space_dimension

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper corner of the bounding box, as (2, axis).

        All ranks must ask together the first time.
        """
        x = self.mesh.geometry.x[:, : self.space_dimension]
        # The least x is minus the largest −x, so one reduction finds both corners.
        extremes = largest(self.comm, np.stack([-x, x]).max(axis=1, initial=-np.inf))
        return extremes * [[-1], [1]]

    @property
    def frame(self) -> np.ndarray:
        """The corners of the box that an image lies over, as (2, axis)."""
        return self.bounds

    def boundary(self, part: Part) -> np.ndarray:
        """Return the owned boundary facets of a part: a name, a number or a test on coordinates."""
        exterior = exterior_facet_indices(self.mesh.topology)
        if callable(part):
            with collective(self.comm):
                facets = self._facets_where(part)
        else:
            facets = self._facets_named(part, exterior)
        facets = np.intersect1d(facets, exterior).astype(np.int32)
        if not total(self.comm, len(facets)):
            message = f"The part {part!r} has no facet on the boundary of the mesh."
            if self.periodic:
                message += " Periodic sides are none."
            raise InputError(message)
        return facets

    def axis(self) -> np.ndarray:
        """Return the facets at the radius 0 of a round body. They are no boundary of that body."""
        if self.symmetry is None or self.bounds[0, 0] > _ON_AXIS * self.bounds[1, 0]:
            return np.zeros(0, np.int32)
        return self._facets_in_side("left")

    def by_region(self, values: Mapping[str, float], default: float | None = None) -> fem.Function:
        """Return a coefficient that has one value in each named region, and `default` elsewhere."""
        space = fem.functionspace(self.mesh, ("DG", 0))
        function = fem.Function(space)
        function.x.array[:] = np.nan if default is None else default
        for name, value in values.items():
            cells = self.regions[_matching_name("region", name, self.regions)]
            function.x.array[space.dofmap.list[cells, 0]] = validation.number(str(name), value)
        function.x.scatter_forward()
        if total(self.comm, np.isnan(function.x.array).any()):
            raise InputError(
                f"The regions {list(values)} do not cover the mesh, whose regions are "
                f"{list(self.regions)}. Add the others, or a default."
            )
        return function

    def _facets_named(self, part: str | int, exterior: np.ndarray) -> np.ndarray:
        """Return the facets of a group or of a side. For "all" they are the `exterior` ones."""
        if self.is_manifold and not total(self.comm, len(exterior)):
            raise InputError(
                f"The mesh is a closed curve or surface, and has no boundary part {part!r}. If it "
                "should be the body within, put that in a physical group of its own."
            )
        names = dict.fromkeys([*self.facets, *SIDES[: 2 * self.space_dimension], "all"])
        name = _matching_name("boundary part", part, names)
        if name in self.periodic or (name == "all" and not total(self.comm, len(exterior))):
            raise InputError(
                f"The part {part!r} is periodic, and takes no boundary condition. Remove the "
                "condition, or the periodicity."
            )
        if name == "all":
            return exterior
        group = self.facets.get(name)
        return self._facets_in_side(name) if group is None else group

    def _facets_in_side(self, side: str) -> np.ndarray:
        axis, end = divmod(SIDES.index(side), 2)
        coordinate = self.bounds[end, axis]
        tolerance = ON_SIDE * np.ptp(self.bounds[:, axis])
        return self._facets_where(lambda x: np.abs(x[axis] - coordinate) <= tolerance)

    def _facets_where(self, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the boundary facets whose corners all pass the test.

        The corners are nodes of the geometry, since a periodic vertex has a place in each cell.
        """
        exterior = exterior_facet_indices(self.mesh.topology)
        nodes = corner_nodes(self.mesh, exterior)
        values = test(self.mesh.geometry.x[nodes.ravel()].T)
        passed = np.broadcast_to(validation.truths("A part's test", values), nodes.size)
        return exterior[passed.reshape(nodes.shape).all(axis=1)]

    def _check_cells(self) -> None:
        """Raise unless it is a DOLFINx mesh whose cells the solver supports."""
        mesh = self.mesh
        if not isinstance(mesh, Mesh):
            raise InputError(f"Expected a DOLFINx mesh or a Domain, not {type(mesh).__name__}.")
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh must have double-precision coordinates.")
        validation.one_of(
            "cell type",
            mesh.topology.cell_name(),
            ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"],
        )

    def _check_facets(self) -> None:
        """Raise if the mesh branches, or if a rank lacks a cell of a face that it shares."""
        topology = self.mesh.topology
        cell_counts = np.diff(topology.connectivity(self.dimension - 1, self.dimension).offsets)
        if self.comm.allreduce((cell_counts > 2).any()):
            raise InputError(BRANCHES.capitalize())
        lacks_ghosts = (cell_counts[topology.interprocess_facets()] < 2).any()
        if self.comm.allreduce(lacks_ghosts):
            raise InputError(
                "The mesh has no ghost cells, which the fluxes between ranks need. Create it with "
                "GhostMode.shared_facet, or use box or read_mesh."
            )

    def _check_symmetry(self) -> None:
        """Raise if there is a symmetry, and x cannot be its radius."""
        if self.symmetry is None:
            return
        validation.one_of("symmetry", self.symmetry, ["cylinder", "sphere"])
        highest_dimension = 2 if self.symmetry == "cylinder" else 1
        if self.space_dimension > highest_dimension:
            raise InputError("A sphere needs a mesh in 1D, and a cylinder one in 1D or 2D.")
        if {"left", "right"} & set(self.periodic):
            raise InputError("x is the radius, and cannot be periodic.")
        if self.bounds[0, 0] < -_ON_AXIS * self.bounds[1, 0]:
            raise InputError(f"x is the radius, but the mesh starts at {self.bounds[0, 0]:g}.")


def as_domain(mesh: Domain | Mesh) -> Domain:
    """Wrap a bare DOLFINx mesh in a Domain without groups. A Domain is returned as it is."""
    return mesh if isinstance(mesh, Domain) else Domain(mesh)


def corner_nodes(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Return the geometry's nodes at the corners of these facets, as (facet, corner)."""
    facet_dimension = mesh.topology.dim - 1
    corners = len(basix.topology(mesh.basix_cell())[facet_dimension][0])
    return entities_to_geometry(mesh, facet_dimension, facets)[:, :corners]


def cells_of_facets(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """Return the cell of each boundary facet and its number in that cell, as (2, facet)."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    kind = fem.IntegralType.exterior_facet
    pairs = fem.compute_integration_domains(kind, topology, facets.astype(np.int32, copy=False))
    return pairs.reshape(-1, 2).T


def _matching_name(kind: str, name: str | int, names: Mapping[str, object]) -> str:
    """Return the one of the `names` that is meant, whatever the letter case, or else raise."""
    name = str(name)
    alike = [other for other in names if other.casefold() == name.strip().casefold()]
    if name not in names and len(alike) == 1:
        return alike[0]
    validation.one_of(kind, name, names)
    return name
