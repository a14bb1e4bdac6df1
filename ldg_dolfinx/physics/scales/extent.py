"""How large the initial and boundary data are, and how near they come to the edge.

The *edge* is the boundary of the admissible states, on which some part is 0. This module also has
those checks of the walls that need a state of the data's size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl

from ...base import notices
from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank, collective, largest
from ...base.thresholds import TRACE
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import FacetPoints, require
from ..data.initial import check_admissible
from ..discretization import Discretization
from ..equations.equations import Equations
from ..walls.forms import Wall

CONTRAST = 20.0
"""A part that varies by more than this factor has a logarithm that polynomials fit badly."""
RETURN_MARGIN = 4.0
"""The paper's scheme takes over from the edge scheme only if it passes its tests by this factor, so
that the choice does not flutter."""

_SURVEYED_TIMES = (0, 0.1, 0.3, 0.7, 1)
"""The shares of the run at which the walls are looked at."""
_LEAST_OUTFLOW = 1e-3
"""A flow counts as only entering if its top speed outwards is below this share of that inwards."""


@dataclass(frozen=True)
class Extent:
    """The size of a problem's data.

    It serves to check the model, to guess the first step and to recognise a checkpoint.

    density: a positive size for each species. One that starts from nothing has borrowed it.
    touches_edge: whether the initial datum, or its projection, reaches the edge.
    """

    density: np.ndarray
    touches_edge: bool


def wall_parts(equations: Equations, wall: Wall) -> list[Expr]:
    """Build the kernel of the parts of the state that has a wall's values, and is otherwise 0."""
    rho = [wall.values.get(i, 0) for i in range(equations.size)]
    return [ufl.as_vector(equations.entropy.complete(rho))]


class _DirichletWall(NamedTuple):
    """The kernel of `wall_parts`, the wall's points, and by part whether its value counts."""

    kernel: Kernel
    points: FacetPoints
    counts: np.ndarray


class WallValues:
    """Finds the range of the Dirichlet values at any time. All ranks use it together."""

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        self._equations = equations
        self._comm = basis.comm
        self._walls: list[_DirichletWall] = []
        all_complements = np.ones(len(equations.parts.room), bool)
        for wall in discretization.walls:
            if wall.values:
                points = basis.facet_points(wall.facets)
                kernel = equations.kernel(wall_parts, of=[wall])
                counts = np.append(wall.fixed, all_complements)
                self._walls.append(_DirichletWall(kernel, points, counts))
        self._varies = any(wall.kernel.varies for wall in self._walls)
        self._initial_range = self._range(discretization.initial_instant)

    def range(self, instant: Instant) -> np.ndarray:
        """Return each part's lowest value and its largest magnitude on the walls, as (2, part).

        They are ∞ and 0 for a part that has no value. It raises if a value is not admissible.
        """
        return self._range(instant) if self._varies else self._initial_range

    def _range(self, instant: Instant) -> np.ndarray:
        with collective(self._comm):
            extremes = self._extremes_on_this_rank(instant)
        negated_lowest, magnitudes = largest(self._comm, extremes)
        return np.array([-negated_lowest, magnitudes.clip(0)])

    @keeps_last_result
    def _extremes_on_this_rank(self, instant: Instant) -> np.ndarray:
        """Return each part's largest −value and its largest magnitude, as (2, part)."""
        extremes = np.full((2, self._equations.parts.count), -np.inf)
        for kernel, points, counts in self._walls:
            (parts,) = kernel(points, at=instant)
            # After t = 0 the variables may be a guess, which can overshoot.
            may_overshoot = instant.time != 0 and kernel.reads_variables
            if not may_overshoot:
                name = f"At t = {instant.time:g}, the boundary value"
                check_admissible(self._equations, parts, points, name)
            on_wall = np.max([-parts, np.abs(parts)], axis=(1, 3), initial=-np.inf)
            extremes = np.maximum(extremes, np.where(counts, on_wall, -np.inf))
        return extremes


def survey(discretization: Discretization, values: WallValues, end: float) -> Extent:
    """Find the extent of the initial datum, and of the walls' `values` at a few times up to `end`.

    A species that is there at t = 0 has its size of that time. Any other has its largest wall
    value, or failing that borrows the largest size of the others. All ranks call this together.
    """
    equations, initial = discretization.equations, discretization.initial
    N = equations.size
    instants = [discretization.initial_instant.with_time(share * end) for share in _SURVEYED_TIMES]
    on_walls = np.array([values.range(instant)[1, :N] for instant in instants])
    peaks = np.maximum(-initial.lowest, initial.highest)[:N]
    sizes = np.where(peaks > 0, np.maximum(peaks, on_walls[0]), on_walls.max(axis=0))
    borrowed = np.minimum(sizes.max() or 1.0, equations.parts.ceilings)
    sizes = np.where(sizes > 0, sizes, borrowed)

    lowest_shares = initial.lowest / equations.parts.sizes(sizes)
    has_trace = bool(lowest_shares[equations.bounded].min(initial=1) < TRACE)
    return Extent(sizes, touches_edge=has_trace or _projection_reaches_edge(discretization))


def _projection_reaches_edge(discretization: Discretization) -> bool:
    """Whether the initial datum's projection is not admissible at some point of the quadrature.

    If it is admissible at all of them, then some u(w) has the datum's moments.
    """
    equations, basis = discretization.equations, discretization.basis
    kernel = equations.kernel(_parts_of_weighted, (equations.size,))
    projection = basis.project(discretization.initial.moments)
    outside = 0
    for points in basis.batches(*basis.rule):
        (parts,) = kernel(points, basis.at_points(projection[points.cells]))
        outside += int((parts[:, equations.bounded] <= 0).sum())
    return any_rank(basis.comm, outside)


def _parts_of_weighted(equations: Equations, weighted: Expr) -> list[Expr]:
    """Build the kernel that gives the parts of a state, from ωρ."""
    return [ufl.as_vector(equations.entropy.complete(entries(weighted / equations.weight)))]


def check_fluxes(
    basis: Basis, walls: list[Wall], state: np.ndarray, moves: np.ndarray, start: Instant
) -> None:
    """Raise unless the walls' fluxes are numbers at t = 0, and are 0 where a species cannot move.

    They are evaluated for a uniform `state`. `moves` is (owned cell, species).
    """
    for wall in walls:
        if not wall.fluxes:
            continue
        kernel = wall.equations.kernel(
            lambda _, wall, rho: [wall.flux(rho)], state.shape, of=[wall]
        )
        points = basis.facet_points(wall.facets)
        with collective(basis.comm):
            rho = state[:, None] * np.ones_like(points.weights[:, None])
            (flux,) = kernel(points, rho, at=start)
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
    # By entry of the problem's boundaries and by species, the top speeds outwards and inwards.
    speeds: dict[tuple[int, int], np.ndarray] = {}
    for wall in walls:
        equations = wall.equations
        for i in wall.outflow:
            if i in wall.entries and i in equations.velocities and not equations.manufactured:
                key = wall.entries[i], i
                speeds[key] = np.maximum(speeds.get(key, 0), _top_speeds(basis, wall, i, start))
    for (entry, i), (outward, inward) in speeds.items():
        if outward < _LEAST_OUTFLOW * inward:
            notices.warn(
                f"The flow enters through boundary {entry + 1}, where "
                f"'{walls[0].equations.names[i]}' has an outflow. It brings nothing in: "
                "give a value there if it should."
            )


def _top_speeds(basis: Basis, wall: Wall, species: int, start: Instant) -> np.ndarray:
    """Return the largest ωv·n and the largest −ωv·n of a species on a wall, over all ranks."""
    kernel = wall.equations.kernel(
        lambda equations, i: [ufl.dot(equations.moving[i], equations.normal)], of=[species]
    )
    (across,) = kernel(basis.facet_points(wall.facets), at=start)
    outward, inward = across.max(initial=0), -across.min(initial=0)
    if kernel.varies:  # Such a flow may turn outwards later.
        outward = np.inf
    return largest(basis.comm, [outward, inward])
