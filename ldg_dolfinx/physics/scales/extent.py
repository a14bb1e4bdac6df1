"""How large the data are, and how near they come to the edge."""

from dataclasses import dataclass

import numpy as np
import ufl

from ...base import notices
from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank, collective, largest
from ...base.thresholds import NEGLIGIBLE, TRACE
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import require
from ..data.initial import check_admissible
from ..discretization import Discretization
from ..equations.equations import Equations
from ..walls.forms import Wall

CONTRAST = 20.0
"""A part that varies by more than this factor has a logarithm that polynomials fit badly."""

_SURVEYED = (0, 0.1, 0.3, 0.7, 1)
"""The shares of the run at which the walls are looked at."""


@dataclass(frozen=True)
class Extent:
    """`density` is a size for each species, which those that start from nothing borrow.

    It serves to check the model, to guess the first step and to recognise a checkpoint.
    """

    density: np.ndarray
    touches_edge: bool


def wall_parts(equations: Equations, wall: Wall) -> list[Expr]:
    """Those of a state that has the wall's values, and nothing else."""
    rho = [wall.values.get(i, 0) for i in range(equations.size)]
    return [ufl.as_vector(equations.entropy.complete(rho))]


class WallValues:
    """The Dirichlet values."""

    def __init__(self, discretization: Discretization) -> None:
        self._equations = equations = discretization.equations
        self._comm, self._walls = discretization.basis.comm, []
        for wall in (wall for wall in discretization.walls if wall.values):
            given = np.append(wall.fixed, np.ones(len(equations.parts.room), bool))
            points = discretization.basis.facet_points(wall.facets)
            self._walls.append((equations.kernel(wall_parts, of=[wall]), points, given))
        self._varies = any(kernel.varies for kernel, _, _ in self._walls)
        self._initial_range = self._range(discretization.initial_instant)

    def range(self, instant: Instant) -> np.ndarray:
        """Each part's lowest value and largest magnitude. They must be admissible."""
        return self._range(instant) if self._varies else self._initial_range

    def _range(self, instant: Instant) -> np.ndarray:
        with collective(self._comm):
            ends = self._ends_on_this_rank(instant)
        below, highest = largest(self._comm, ends)
        return np.array([-below, highest.clip(0)])

    @keeps_last_result
    def _ends_on_this_rank(self, instant: Instant) -> np.ndarray:
        """Each part's largest −value and largest magnitude."""
        found, time = np.full((2, self._equations.parts.count), -np.inf), instant.time
        for kernel, points, given in self._walls:
            (parts,) = kernel(points, at=instant)
            if not (time and kernel.reads_variables):  # a guess of those may overshoot
                name = f"At t = {time:g}, the boundary value"
                check_admissible(self._equations, parts, points, name)
            ends = np.max([-parts, np.abs(parts)], axis=(1, 3), initial=-np.inf)
            found = np.maximum(found, np.where(given, ends, -np.inf))
        return found


def survey(discretization: Discretization, values: WallValues, end: float) -> Extent:
    """Look at the initial datum, and at the walls at a few times."""
    equations = discretization.equations
    initial = discretization.initial
    size = discretization.equations.size
    instants = [discretization.initial_instant.with_time(share * end) for share in _SURVEYED]
    walls = np.array([values.range(instant)[1, :size] for instant in instants])
    density = np.maximum(-initial.lowest, initial.highest)[:size]
    density = np.where(density > 0, np.maximum(density, walls[0]), walls.max(axis=0))
    borrowed = np.minimum(density.max() or 1.0, equations.parts.ceilings)
    density = np.where(density > 0, density, borrowed)

    typical = equations.parts.sizes(density)
    lowest = (initial.lowest / typical)[equations.bounded].min(initial=1)
    return Extent(density, bool(lowest < TRACE) or _projection_leaves(discretization))


def check_fluxes(
    basis: Basis, walls: list[Wall], state: np.ndarray, moves: np.ndarray, start: Instant
) -> None:
    """The given fluxes at t = 0 must be numbers, and zero in cells where nothing `moves`."""
    for wall in (wall for wall in walls if wall.fluxes):
        kernel = wall.equations.kernel(
            lambda _, wall, rho: [wall.flux(rho)], state.shape, of=[wall]
        )
        points = basis.facet_points(wall.facets)
        with collective(basis.comm):
            (flux,) = kernel(
                points, state[:, None] * np.ones_like(points.weights[:, None]), at=start
            )
            require(~np.isnan(flux), points, "The boundary flux is not a number")
            for i in wall.fluxes:
                require(
                    (flux[:, i] == 0) | moves[points.cells, i, None],
                    points,
                    f"'{wall.equations.names[i]}' takes no boundary condition where it "
                    "does not diffuse. Give it a source instead of its flux",
                )


def check_outflows(basis: Basis, walls: list[Wall], start: Instant) -> None:
    """Warn of an outflow through which a steady flow only enters."""
    signs: dict[tuple[int, int], np.ndarray] = {}
    for wall in walls:
        equations = wall.equations
        for i in (
            i
            for i in wall.outflow
            if i in wall.entries and i in equations.velocities and not equations.manufactured
        ):
            kernel = equations.kernel(
                lambda equations, i: [ufl.dot(equations.moving[i], equations.normal)], of=[i]
            )
            (across,) = kernel(basis.facet_points(wall.facets), at=start)
            found = [across.max(initial=0) + kernel.varies, -across.min(initial=0)]
            key = wall.entries[i], i
            signs[key] = np.maximum(signs.get(key, 0), largest(basis.comm, found))
    for (entry, i), (outward, inward) in signs.items():
        if outward < NEGLIGIBLE * inward:
            notices.warn(
                f"The flow enters through boundary {entry + 1}, where "
                f"'{walls[0].equations.names[i]}' has an outflow. It brings nothing in: "
                "give a value there if it should."
            )


def _projected(equations: Equations, weighted: Expr) -> list[Expr]:
    return [ufl.as_vector(equations.entropy.complete(entries(weighted / equations.weight)))]


def _projection_leaves(discretization: Discretization) -> bool:
    """If it stays inside at the quadrature points, some u(w) has the datum's moments."""
    equations, basis, outside = discretization.equations, discretization.basis, 0
    kernel = equations.kernel(_projected, (equations.size,))
    projection = basis.project(discretization.initial.moments)
    for points in basis.batches(*basis.rule):
        (values,) = kernel(points, basis.at_points(projection[points.cells]))
        outside += int((values[:, equations.bounded] <= 0).sum())
    return any_rank(basis.comm, outside)
