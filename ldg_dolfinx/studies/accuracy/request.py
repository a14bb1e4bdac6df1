"""What a problem and its options leave to the solver."""

import math
from dataclasses import dataclass, replace

from ...base import memory
from ...base.errors import InputError, concerning
from ...mesh.box import Box
from ...mesh.domain import as_domain
from ...mesh.layout import Layout
from ...newton.options import Default
from ...physics.problem import Problem
from ...physics.space import Space
from ...stepping.options import Time
from ..meshing.meshing import Meshing

DEFAULT = 1e-3
_ROUNDING = 10.0
"""The width of a law's ramps over the tolerance. Sharper ones only slow Newton's method."""
_USABLE = 0.5
"""Of the memory. The pass before is still held, and the estimate of the need is rough."""


def asked(problem: Problem, space: Space) -> float | None:
    """The accuracy, if the solver is to choose the mesh."""
    domain = problem.domain
    return space.accuracy or (DEFAULT if isinstance(domain, Box) and domain.grid.chosen else None)


def modes(dimension: int, degree: int, *, simplices: bool) -> int:
    """The unknowns of one species in one cell."""
    return math.comb(degree + dimension, dimension) if simplices else (degree + 1) ** dimension


def is_cut(problem: Problem) -> bool:
    return isinstance(problem.domain, Box) and problem.domain.grid.keep is not None


@dataclass(frozen=True)
class Expectation:
    """The `error` in space that a pass should have, if that falls with the cells' widths to this
    `order`. The finer mesh was to lower it by the factor `by_mesh`.

    at_points: the share of their error that is left at singular points, or 0 if there are none.
    """

    error: float
    order: float
    by_mesh: float
    at_points: float = 0.0


@dataclass(frozen=True)
class Level:
    """A mesh, a degree and a tolerance in time."""

    layout: Layout
    degree: int
    tolerance: float
    expectation: Expectation | None = None

    def space(self, given: Space) -> Space:
        """What rounding off a law's jumps costs must fall from pass to pass too."""
        return replace(given, degree=self.degree, accuracy=_ROUNDING * self.tolerance)

    def time(self, given: Time) -> Time:
        """A fixed step becomes the longest one."""
        if given.control == "steady":
            return replace(given, steady=min(given.steady or 1, self.tolerance / 100))
        if given.control == "error":
            chosen = math.inf if isinstance(given.tolerance, Default) else given.tolerance
            return replace(given, tolerance=min(self.tolerance, chosen or math.inf))
        steps = [given.max_step, given.step if given.control == "fixed" else None]
        longest = min(filter(None, steps), default=None)
        return replace(
            given, control="error", order=None, tolerance=self.tolerance, max_step=longest
        )


class Limit:
    """The most cells that `max_unknowns` and the memory allow. All ranks must make it together."""

    def __init__(self, problem: Problem, space: Space) -> None:
        domain, self._space = as_domain(problem.domain), space
        self._dimension, self._names = domain.dimension, len(problem.names)
        self._memory = _USABLE * memory.available(domain.comm)

    def cells(self, degree: int, *, simplices: bool) -> float:
        return min(self._both(degree, simplices))

    def name(self, level: Level) -> str:
        counted, stored = self._both(level.degree, level.layout.of_simplices)
        return f"max_unknowns = {self._space.max_unknowns:g}" if counted < stored else "the memory"

    def unknowns(self, level: Level) -> int:
        return len(level.layout) * self._size(level.degree, level.layout.of_simplices)

    def first(self, meshing: Meshing) -> Layout:
        degree = self._space.degree
        layout = meshing.first(self.cells(degree, simplices=True))
        if len(layout) > self.cells(degree, simplices=layout.of_simplices):
            level = Level(layout, degree, math.nan)
            with concerning("space"):
                raise InputError(
                    f"The first mesh has {self.unknowns(level)} unknowns, which is more than "
                    f"{self.name(level)} allows. Raise the limit, or use fewer cells."
                )
        return layout

    def _size(self, degree: int, simplices: bool) -> int:
        return self._names * modes(self._dimension, degree, simplices=simplices)

    def _both(self, degree: int, simplices: bool) -> tuple[float, float]:
        each = memory.estimate(1, self._dimension, simplices, degree, self._names)
        return self._space.max_unknowns / self._size(degree, simplices), self._memory / each
