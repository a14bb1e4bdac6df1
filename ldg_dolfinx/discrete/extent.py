"""How large the data are, and how near they come to the edge."""

from dataclasses import dataclass

import numpy as np
import ufl

from .. import notices
from ..constants import NEGLIGIBLE, TRACE
from ..forms.physics import Physics
from ..forms.walls import Wall
from ..memo import latest
from ..parallel import any_rank, collective, largest
from ..spaces.basis import Basis
from ..spaces.points import require
from ..symbolic import Expr, entries
from .discretization import Discretization
from .initial import check_admissible

_SURVEYED = (0, 0.1, 0.3, 0.7, 1)
"""The shares of the run at which the walls are looked at."""


@dataclass(frozen=True)
class Extent:
    """`density` is a size for each species, which those that start from nothing borrow.

    It serves to check the model, to guess the first step and to recognise a checkpoint.
    """

    density: np.ndarray
    touches_edge: bool


def wall_parts(physics: Physics, wall: Wall) -> list[Expr]:
    """Those of a state that has the wall's values, and nothing else."""
    rho = [wall.values.get(i, 0) for i in range(physics.size)]
    return [ufl.as_vector(physics.entropy.complete(rho))]


class WallValues:
    """The Dirichlet values."""

    def __init__(self, discretization: Discretization) -> None:
        self._physics = physics = discretization.physics
        self._comm, self._walls = discretization.basis.comm, []
        for wall in (wall for wall in discretization.walls if wall.values):
            given = np.append(wall.fixed, np.ones(len(physics.parts.room), bool))
            points = discretization.basis.facet_points(wall.facets)
            self._walls.append((physics.kernel(wall_parts, of=[wall]), points, given))
        self._varies = any(kernel.reads_time for kernel, _, _ in self._walls)

    def range(self, time: float) -> np.ndarray:
        """Each part's lowest value and largest magnitude. They must be admissible."""
        return self._range(time if self._varies else 0.0)

    @latest
    def _range(self, time: float) -> np.ndarray:
        found = np.full((2, self._physics.parts.count), -np.inf)
        with collective(self._comm):
            for kernel, points, given in self._walls:
                (parts,) = kernel(points, at=time)
                if not (time and kernel.reads_variables):  # a guess of those may overshoot
                    name = f"At t = {time:g}, the boundary value"
                    check_admissible(self._physics, parts, points, name)
                ends = np.max([-parts, np.abs(parts)], axis=(1, 3), initial=-np.inf)
                found = np.maximum(found, np.where(given, ends, -np.inf))
        found = largest(self._comm, found)
        return np.array([-found[0], found[1].clip(0)])


def survey(discretization: Discretization, values: WallValues, end: float) -> Extent:
    """Look at the initial datum, and at the walls at a few times."""
    physics = discretization.physics
    initial = discretization.initial
    size = discretization.physics.size
    walls = np.array([values.range(share * end)[1, :size] for share in _SURVEYED])
    density = np.maximum(-initial.lowest, initial.highest)[:size]
    density = np.where(density > 0, np.maximum(density, walls[0]), walls.max(axis=0))
    borrowed = np.minimum(density.max() or 1.0, physics.parts.ceilings)
    density = np.where(density > 0, density, borrowed)

    typical = physics.parts.sizes(density)
    lowest = (initial.lowest / typical)[physics.bounded].min(initial=1)
    return Extent(density, bool(lowest < TRACE) or _projection_leaves(discretization))


def check_fluxes(basis: Basis, walls: list[Wall], state: np.ndarray, moves: np.ndarray) -> None:
    """The given fluxes at t = 0 must be numbers, and zero in cells where nothing `moves`."""
    for wall in (wall for wall in walls if wall.fluxes):
        kernel = wall.physics.kernel(lambda _, wall, rho: [wall.flux(rho)], state.shape, of=[wall])
        points = basis.facet_points(wall.facets)
        with collective(basis.comm):
            (flux,) = kernel(points, state[:, None] * np.ones_like(points.weights[:, None]), at=0.0)
            require(~np.isnan(flux), points, "The boundary flux is not a number")
            for i in wall.fluxes:
                require(
                    (flux[:, i] == 0) | moves[points.cells, i, None],
                    points,
                    f"'{wall.physics.names[i]}' takes no boundary condition where it "
                    "does not diffuse. Give it a source instead of its flux",
                )


def check_outflows(basis: Basis, walls: list[Wall]) -> None:
    """Warn of an outflow through which a steady flow only enters."""
    signs: dict[tuple[int, int], np.ndarray] = {}
    for wall in walls:
        physics = wall.physics
        for i in (
            i
            for i in wall.outflow
            if i in wall.entries and i in physics.velocities and not physics.manufactured
        ):
            kernel = physics.kernel(
                lambda physics, i: [ufl.dot(physics.moving[i], physics.normal)], of=[i]
            )
            (across,) = kernel(basis.facet_points(wall.facets), at=0.0)
            found = [across.max(initial=0) + kernel.reads_time, -across.min(initial=0)]
            key = wall.entries[i], i
            signs[key] = np.maximum(signs.get(key, 0), largest(basis.comm, found))
    for (entry, i), (outward, inward) in signs.items():
        if outward < NEGLIGIBLE * inward:
            notices.warn(
                f"The flow enters through boundary {entry + 1}, where "
                f"'{walls[0].physics.names[i]}' has an outflow. It brings nothing in: "
                "give a value there if it should."
            )


def _projected(physics: Physics, weighted: Expr) -> list[Expr]:
    return [ufl.as_vector(physics.entropy.complete(entries(weighted / physics.weight)))]


def _projection_leaves(discretization: Discretization) -> bool:
    """If it stays inside at the quadrature points, some u(w) has the datum's moments."""
    physics, basis, outside = discretization.physics, discretization.basis, 0
    kernel = physics.kernel(_projected, (physics.size,))
    projection = basis.project(discretization.initial.moments)
    for points in basis.batches(*basis.rule):
        (values,) = kernel(points, basis.at_points(projection[points.cells]))
        outside += int((values[:, physics.bounded] <= 0).sum())
    return any_rank(basis.comm, outside)
