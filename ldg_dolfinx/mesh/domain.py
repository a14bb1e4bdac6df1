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

SIDES = ("left", "right", "bottom", "top", "front", "back")
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh, with the local indices of named `facets` and of named `regions`' cells.

    Where no group has the name, "left", "right" (x), "bottom", "top" (y), "front" and "back" (z)
    are the sides of the bounding box, and "all" is the whole boundary.

    With a `symmetry`, "cylinder" or "sphere", x is the radius of a round body, and y its axis.
    `periodic` names the sides and groups that `box` or `read_mesh` has joined to others.
    """

    mesh: Mesh
    facets: Mapping[str, np.ndarray] = field(default_factory=dict)
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)
    _: KW_ONLY
    symmetry: str | None = None
    periodic: Sequence[str] = ()

    def __post_init__(self) -> None:
        mesh = self.mesh
        if not isinstance(mesh, Mesh):
            raise InputError(f"Expected a DOLFINx mesh or a Domain, not {type(mesh).__name__}.")
        if mesh.geometry.dim != self.dimension:
            raise InputError(
                f"The mesh has {self.dimension}D cells in {mesh.geometry.dim}D space. Surfaces "
                f"and curves are not supported: read a flat mesh with gdim={self.dimension}."
            )
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh must have double-precision coordinates.")
        validation.one_of(
            "cell type",
            mesh.topology.cell_name(),
            ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"],
        )
        mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        mesh.topology.create_connectivity(self.dimension, self.dimension - 1)
        offsets = mesh.topology.connectivity(self.dimension - 1, self.dimension).offsets
        if comm_of(mesh).allreduce(
            (np.diff(offsets)[mesh.topology.interprocess_facets()] < 2).any()
        ):
            raise InputError(
                "The mesh has no ghost cells, which the fluxes between ranks need. Create it with "
                "GhostMode.shared_facet, or use box or read_mesh."
            )
        if self.symmetry is not None:
            validation.one_of("symmetry", self.symmetry, ["cylinder", "sphere"])
            if self.dimension > 1 + (self.symmetry == "cylinder"):
                raise InputError("A sphere needs a mesh in 1D, and a cylinder one in 1D or 2D.")
            if {"left", "right"} & set(self.periodic):
                raise InputError("x is the radius, and cannot be periodic.")
            if self.bounds[0, 0] < -_SLACK * self.bounds[1, 0]:
                raise InputError(f"x is the radius, but the mesh starts at {self.bounds[0, 0]:g}.")

    @property
    def comm(self) -> MPI.Comm:
        return comm_of(self.mesh)

    @property
    def dimension(self) -> int:
        return self.mesh.topology.dim

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper corner of the bounding box."""
        x = self.mesh.geometry.x[:, : self.dimension]
        extremes = largest(self.comm, np.stack([-x, x]).max(axis=1, initial=-np.inf))
        return extremes * [[-1], [1]]

    @property
    def frame(self) -> np.ndarray:
        """The corners of the box that an image lies over."""
        return self.bounds

    def boundary(self, part: Part) -> np.ndarray:
        """The owned boundary facets of a part: a name, a number or a test on coordinates."""
        exterior = exterior_facet_indices(self.mesh.topology)
        if callable(part):
            with collective(self.comm):
                found = self._located(part)
        else:
            names = dict.fromkeys([*self.facets, *SIDES[: 2 * self.dimension], "all"])
            name = _match("boundary part", part, names)
            if name in self.periodic or (name == "all" and not total(self.comm, len(exterior))):
                raise InputError(
                    f"The part {part!r} is periodic, and takes no boundary condition. Remove the "
                    "condition, or the periodicity."
                )
            named = exterior if name == "all" else self.facets.get(name)
            found = self._side(SIDES.index(name)) if named is None else named
        found = np.intersect1d(found, exterior).astype(np.int32)
        if not total(self.comm, len(found)):
            raise InputError(
                f"The part {part!r} has no facet on the boundary of the mesh."
                + " Periodic sides are none." * bool(self.periodic)
            )
        return found

    def axis(self) -> np.ndarray:
        """The facets on the axis or at the centre of a round body, which are no boundary of it."""
        if self.symmetry is None or self.bounds[0, 0] > _SLACK * self.bounds[1, 0]:
            return np.zeros(0, np.int32)
        return self._side(0)

    def _side(self, side: int) -> np.ndarray:
        axis = side // 2
        level, slack = self.bounds[side % 2, axis], _SLACK * np.ptp(self.bounds[:, axis])
        return self._located(lambda x: np.abs(x[axis] - level) <= slack)

    def _located(self, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The boundary facets whose corners pass. A periodic vertex has a place in each cell."""
        mesh, facet = self.mesh, self.dimension - 1
        exterior = exterior_facet_indices(mesh.topology)
        corners = len(basix.topology(mesh.basix_cell())[facet][0])
        nodes = entities_to_geometry(mesh, facet, exterior)[:, :corners]
        values = test(mesh.geometry.x[nodes.ravel()].T)
        passed = np.broadcast_to(validation.truths("A part's test", values), nodes.size)
        return exterior[passed.reshape(nodes.shape).all(axis=1)]

    def by_region(self, values: Mapping[str, float], default: float | None = None) -> fem.Function:
        """A coefficient that has one value in each named region, and `default` elsewhere."""
        space = fem.functionspace(self.mesh, ("DG", 0))
        function = fem.Function(space)
        function.x.array[:] = np.nan if default is None else default
        for name, value in values.items():
            cells = self.regions[_match("region", name, self.regions)]
            function.x.array[space.dofmap.list[cells, 0]] = validation.number(str(name), value)
        function.x.scatter_forward()
        if total(self.comm, np.isnan(function.x.array).any()):
            raise InputError(
                f"The regions {list(values)} do not cover the mesh, whose regions are "
                f"{list(self.regions)}. Add the others, or a default."
            )
        return function


def _match(kind: str, name: str | int, names: Mapping[str, object]) -> str:
    """The entry of `names` that is meant, whatever the letter case."""
    name = str(name)
    alike = [other for other in names if other.casefold() == name.strip().casefold()]
    if name not in names and len(alike) == 1:
        return alike[0]
    validation.one_of(kind, name, names)
    return name


def as_domain(mesh: Domain | Mesh) -> Domain:
    return mesh if isinstance(mesh, Domain) else Domain(mesh)
