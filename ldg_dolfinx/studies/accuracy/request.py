"""What a problem and its options leave to the solver: the levels of the passes, within a limit."""

import math
from dataclasses import dataclass, replace

from ...base import memory
from ...base.errors import InputError, concerning
from ...mesh.box import Box
from ...mesh.domain import as_domain
from ...mesh.layout import Layout
from ...newton.options import DefaultTolerance
from ...physics.discretization import count_components
from ...physics.problem import Problem
from ...physics.space import FINEST_ACCURACY, Space
from ...stepping.options import Time
from ..meshing.meshing import Meshing

_DEFAULT_ACCURACY = 1e-3
"""The accuracy for a box without cells."""
_RAMP_WIDTH = 10.0
"""A law that jumps with a density is rounded off to a ramp. This is the ramp's relative width, over
the level's tolerance. Sharper ramps only slow Newton's method."""
_STEADY_TIGHTENING = 100
"""A steady state is sought to a tolerance that is so many times smaller than the level's."""
_USABLE_MEMORY = 0.5
"""The share of the memory that a pass may need. The pass before is still held, and the estimate of
the need is rough."""


def requested_accuracy(problem: Problem, space: Space) -> float | None:
    """The accuracy that is asked for if the solver is to choose the mesh, and else None."""
    if space.accuracy:
        if as_domain(problem.domain).is_manifold:
            with concerning("space.accuracy"):
                raise InputError(
                    "A mesh that is a curve or a surface cannot be refined for an accuracy. Remove "
                    "the accuracy, and compare a run on a finer mesh or with a higher degree."
                )
        return space.accuracy
    if isinstance(problem.domain, Box) and problem.domain.grid.chosen:
        return _DEFAULT_ACCURACY
    return None


def is_cut(problem: Problem) -> bool:
    """Whether the domain is a shape that `keep` cuts out of a box."""
    return isinstance(problem.domain, Box) and problem.domain.grid.keep is not None


def modes_per_cell(dimension: int, degree: int, *, simplices: bool) -> int:
    """The number of unknowns of one species in one cell."""
    return math.comb(degree + dimension, dimension) if simplices else (degree + 1) ** dimension


@dataclass(frozen=True)
class Expectation:
    """What is expected of a pass when it is planned.

    error: what its own estimate of the densities' error in space should come to.
    order: the power of the cells' widths with which that error is taken to fall.
    by_mesh: the factor by which the finer mesh should lower it.
    at_points: the share of their error that is left at singular points, or 0 if there are none.
    """

    error: float
    order: float
    by_mesh: float
    at_points: float = 0.0


@dataclass(frozen=True)
class Level:
    """What a pass is solved with: a mesh, a degree and a tolerance in time.

    expectation: it is None for the first pass, and for one that follows a failure.
    """

    layout: Layout
    degree: int
    tolerance: float
    expectation: Expectation | None = None

    def space(self, space: Space) -> Space:
        """Adapt the user's options in space to this level.

        Within one run, their `accuracy` only bounds the width of the ramps that round off a law's
        jumps. It is tied to the tolerance, since the ramps' error must fall from pass to pass too.
        """
        width = max(_RAMP_WIDTH * self.tolerance, FINEST_ACCURACY)
        return replace(space, degree=self.degree, accuracy=width)

    def time(self, time: Time) -> Time:
        """Adapt the user's options in time to this level. A fixed step becomes the longest one."""
        if time.control == "steady":
            return replace(time, steady=min(time.steady or 1, self.tolerance / _STEADY_TIGHTENING))
        if time.control == "error":
            of_user = math.inf if isinstance(time.tolerance, DefaultTolerance) else time.tolerance
            return replace(time, tolerance=min(self.tolerance, of_user or math.inf))
        fixed_step = time.step if time.control == "fixed" else None
        longest = min(filter(None, [time.max_step, fixed_step]), default=None)
        return replace(
            time, control="error", order=None, tolerance=self.tolerance, max_step=longest
        )


class SizeLimit:
    """The largest mesh that `max_unknowns` and the memory allow. All ranks make it together."""

    def __init__(self, problem: Problem, space: Space) -> None:
        domain = as_domain(problem.domain)
        self._space = space
        self._dimension = domain.dimension
        self._components = count_components(problem)
        self._memory = _USABLE_MEMORY * memory.available(domain.comm)

    def cells(self, degree: int, *, simplices: bool) -> float:
        """The largest number of cells of this kind."""
        return min(self._by_unknowns(degree, simplices), self._by_memory(degree, simplices))

    def name(self, level: Level) -> str:
        """Name the tighter of the two limits for cells like this level's, for a message."""
        degree, simplices = level.degree, level.layout.of_simplices
        if self._by_unknowns(degree, simplices) < self._by_memory(degree, simplices):
            return f"max_unknowns = {self._space.max_unknowns:g}"
        return "the memory"

    def unknowns(self, level: Level) -> int:
        """The number of unknowns on this level, of all species and fields."""
        return len(level.layout) * self._unknowns_per_cell(level.degree, level.layout.of_simplices)

    def first_layout(self, meshing: Meshing) -> Layout:
        """Make the first mesh, and refuse it if it is too large. All ranks call it together."""
        degree = self._space.degree
        layout = meshing.first_layout(self.cells(degree, simplices=True))
        if len(layout) > self.cells(degree, simplices=layout.of_simplices):
            level = Level(layout, degree, tolerance=math.nan)
            with concerning("space"):
                raise InputError(
                    f"The first mesh has {self.unknowns(level)} unknowns, which is more than "
                    f"{self.name(level)} allows. Raise the limit, or use fewer cells."
                )
        return layout

    def _unknowns_per_cell(self, degree: int, simplices: bool) -> int:
        return self._components * modes_per_cell(self._dimension, degree, simplices=simplices)

    def _by_unknowns(self, degree: int, simplices: bool) -> float:
        """The number of cells that `max_unknowns` allows."""
        return self._space.max_unknowns / self._unknowns_per_cell(degree, simplices)

    def _by_memory(self, degree: int, simplices: bool) -> float:
        """The number of cells that the memory allows."""
        per_cell = memory.estimate(1, self._dimension, simplices, degree, self._components)
        return self._memory / per_cell
