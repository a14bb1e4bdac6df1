"""How large the data are, and how near they come to the edge."""

from dataclasses import dataclass

import numpy as np
import ufl

from .. import notices
from ..discrete.basis import Basis
from ..discrete.initial import InitialDatum, check_admissible
from ..discrete.points import require
from ..forms.physics import Physics
from ..forms.walls import Wall
from ..jit.kernel import Kernel
from ..parallel import collective, largest
from ..symbolic import Expr, entries
from .constants import NEGLIGIBLE, TRACE


@dataclass(frozen=True)
class Extent:
    """`density` is a size for each species, which those that start from nothing borrow.

    It serves to check the model, to guess the first step and to recognise a checkpoint.
    """

    density: np.ndarray
    touches_edge: bool


class WallValues:
    """The Dirichlet values."""

    def __init__(self, physics: Physics, basis: Basis, walls: list[Wall]) -> None:
        self._physics, self._comm = physics, basis.comm
        self._walls = []
        for wall in (wall for wall in walls if wall.values):
            parts = physics.entropy.complete([wall.values.get(i, 0) for i in range(physics.size)])
            given = np.append(wall.fixed, np.ones(len(parts) - physics.size, bool))
            kernel = Kernel(lambda parts=parts: [ufl.as_vector(parts)])
            self._walls.append((kernel, basis.facet_points(wall.facets), given))
        self._varies = any(kernel.reads(physics.time) for kernel, _, _ in self._walls)
        self._time: float | None = None

    def range(self, time: float) -> np.ndarray:
        """Each part's lowest value and largest magnitude. They must be admissible."""
        if self._time is None or (self._varies and time != self._time):
            physics = self._physics
            physics.time.value, found = time, np.full((2, len(physics.bounded)), -np.inf)
            with collective(self._comm):
                for kernel, points, given in self._walls:
                    (parts,) = kernel(points)
                    check_admissible(physics, parts, points, f"At t = {time:g}, the boundary value")
                    ends = np.max([-parts, np.abs(parts)], axis=(1, 3), initial=-np.inf)
                    found = np.maximum(found, np.where(given, ends, -np.inf))
            found = largest(self._comm, found)
            self._range, self._time = np.array([-found[0], found[1].clip(0)]), time
        return self._range


def survey(
    physics: Physics, basis: Basis, initial: InitialDatum, values: WallValues, end: float
) -> Extent:
    """Look at the initial datum, and at the walls at a few times."""
    size = physics.size
    walls = np.array([values.range(share * end)[1, :size] for share in (0, 0.1, 0.3, 0.7, 1)])
    density = np.maximum(-initial.lowest, initial.highest)[:size]
    density = np.where(density > 0, np.maximum(density, walls[0]), walls.max(axis=0))
    density = np.where(density > 0, density, density.max() or 1.0)
    physics.time.value = 0

    typical = np.append(density, np.ones(len(physics.bounded) - size))
    lowest = (initial.lowest / typical)[physics.bounded].min(initial=1)
    return Extent(density, bool(lowest < TRACE) or _projection_leaves(physics, basis, initial))


def check_fluxes(basis: Basis, walls: list[Wall], state: np.ndarray, moves: np.ndarray) -> None:
    """The given fluxes at t = 0 must be numbers, and zero in cells where nothing `moves`."""
    for wall in (wall for wall in walls if wall.fluxes):
        kernel = Kernel(lambda rho, wall=wall: [wall.given_flux(rho)], state.shape)
        points = basis.facet_points(wall.facets)
        wall.physics.time.value = 0
        with collective(basis.comm):
            (flux,) = kernel(points, state[:, None] * np.ones_like(points.weights[:, None]))
            require(~np.isnan(flux), points, "The boundary flux is not a number")
            for i in wall.fluxes:
                require(
                    (flux[:, i] == 0) | moves[points.cells, i, None],
                    points,
                    f"'{wall.physics.model.species[i]}' takes no boundary condition where it "
                    "does not diffuse. Give it a source instead of its flux",
                )


def check_outflows(basis: Basis, walls: list[Wall]) -> None:
    """Warn of an outflow through which a steady flow only enters."""
    signs: dict[tuple[int, int], np.ndarray] = {}
    for wall in walls:
        physics = wall.physics
        for i in (i for i in wall.outflow if i in wall.entries and not physics.problem.manufacture):
            kernel = Kernel(lambda v=physics.moving[i], n=physics.normal: [ufl.dot(v, n)])
            (across,) = kernel(basis.facet_points(wall.facets))
            found = [across.max(initial=0) + kernel.reads(physics.time), -across.min(initial=0)]
            key = wall.entries[i], i
            signs[key] = np.maximum(signs.get(key, 0), largest(basis.comm, found))
    for (entry, i), (outward, inward) in signs.items():
        if outward < NEGLIGIBLE * inward:
            notices.warn(
                f"The flow enters through boundary {entry + 1}, where "
                f"'{walls[0].physics.model.species[i]}' has an outflow. It brings nothing in: "
                "give a value there if it should."
            )


def _projection_leaves(physics: Physics, basis: Basis, initial: InitialDatum) -> bool:
    """If it stays inside at the quadrature points, some u(w) has the datum's moments."""

    def parts(weighted: Expr) -> list[Expr]:
        return [ufl.as_vector(physics.entropy.complete(entries(weighted / physics.weight)))]

    kernel, projection = Kernel(parts, (physics.size,)), basis.project(initial.moments)
    outside = 0
    for points in basis.batches(*basis.rule):
        (values,) = kernel(points, basis.at_points(projection[points.cells]))
        outside += int((values[:, physics.bounded] <= 0).sum())
    return bool(largest(basis.comm, outside))
