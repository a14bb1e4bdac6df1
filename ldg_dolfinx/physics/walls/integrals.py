"""Integrals of a wall's conditions over its facets, by the routines of integrals.c."""

from functools import cached_property
from typing import Protocol

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...formulas.compiling.kernel import Build, Kernel
from ...formulas.compiling.native import Struct, load
from ...formulas.symbolic import Expr, finite
from ...mesh.spaces.points import Points
from ..equations.equations import Equations
from ..interfaces.term import Iterate, Stiffness
from .forms import Wall


class Conditions(Protocol):
    """A scheme's boundary terms in UFL. Each is a vector by species.

    They are functions of the scheme's coordinates X, and of `pull`, the Dirichlet penalty's factor.
    """

    def supply(self, wall: Wall, X: Expr, pull: Expr) -> Expr:
        """Return the given flux."""

    def inflow(self, wall: Wall, X: Expr, pull: Expr) -> Expr:
        """Return −q̂·n, less the term −q·n of species with a Dirichlet value."""

    def excess(self, wall: Wall, X: Expr, pull: Expr) -> Expr:
        """Return X − X̂."""


class WallIntegrand:
    """The kernels of one method of the `Conditions` on one wall. Each is made at its first use."""

    def __init__(self, conditions: Conditions, method: str, wall: Wall) -> None:
        self.equations = wall.equations
        self._subjects = conditions, method, wall

    @cached_property
    def values(self) -> Kernel:
        """The kernel of its values by species, from those of X and `pull`."""
        return self._kernel(_values)

    @cached_property
    def slopes(self) -> Kernel:
        """The kernel of the derivatives of species i's value in Xⱼ, as (i, j)."""
        return self._kernel(_slopes)

    def _kernel(self, build: Build) -> Kernel:
        shape = (self.equations.size,)
        return self.equations.kernel(build, shape, shape, of=self._subjects)


def _values(
    _: Equations, conditions: Conditions, method: str, wall: Wall, X: Expr, pull: Expr
) -> list[Expr]:
    return [getattr(conditions, method)(wall, X, pull)]


def _slopes(
    _: Equations, conditions: Conditions, method: str, wall: Wall, X: Expr, pull: Expr
) -> list[Expr]:
    return [finite(ufl.diff(getattr(conditions, method)(wall, X, pull), X))]


class WallIntegral:
    """The integrals of an integrand times some test functions, over each of some facets.

    points: the quadrature's points on the facets.
    table: the basis there, as (facet, basis function, point).
    tests: the test functions times the weights, as (facet, test, point).
    rows: by facet, the row of the result to which its integrals are added.
    cells: the facets' cells as (facet, 1), which is how `Blocks.add` takes them.
    """

    def __init__(
        self,
        integrand: WallIntegrand,
        points: Points,
        table: np.ndarray,
        tests: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        facet_count, size, point_count = table.shape
        species = integrand.equations.size
        cells = np.ascontiguousarray(points.cells)
        tests_by_point = np.ascontiguousarray(tests.mT)
        self.integrand = integrand
        self.points = points
        self.table = table
        self.tests = tests_by_point.mT
        self.rows = rows
        self.cells = cells[:, None]
        self._shape = facet_count, species, point_count
        self._library = load(__file__, "integrals.c")
        self._rule = Struct(
            facet_count,
            species,
            size,
            point_count,
            cells,
            table,
            tests.shape[1],
            rows.astype(np.int32),
            tests_by_point,
        )

    def values(self, iterate: Iterate) -> np.ndarray:
        """Evaluate the integrand, as (facet, species, point)."""
        return self._evaluate(self.integrand.values, iterate)

    def add(self, iterate: Iterate, integrals: np.ndarray) -> None:
        """Add each facet's integrals to its row of `integrals`, which is (row, species, test)."""
        values = self._evaluate(self.integrand.values, iterate)
        self._library.integrate(self._rule, values, integrals)

    def subtract_transposed(self, factors: np.ndarray, Q: np.ndarray, moments: np.ndarray) -> None:
        """Subtract the moments of Q times the tests from `moments`, with `factors` by species.

        Q is (row, species, test), and `moments` is (cell, species, basis function).
        """
        self._library.subtract_transposed(self._rule, factors, Q, moments)

    def derivative(self, iterate: Iterate, factor: float = 1.0) -> np.ndarray:
        """Return `factor` times the derivative in X, as (facet, i, test, j, basis function)."""
        facet_count, N, _ = self._shape
        slopes = self._evaluate(self.integrand.slopes, iterate)
        matrices = np.empty((facet_count, N, self.tests.shape[1], N, self.table.shape[1]))
        self._library.differentiate(self._rule, factor, slopes, matrices)
        return matrices

    def _evaluate(self, kernel: Kernel, iterate: Iterate) -> np.ndarray:
        X = np.empty(self._shape)
        self._library.traces(self._rule, iterate.X, X)
        return kernel(self.points, X, self._pull(iterate.stiffness), at=iterate.settings)[0]

    @keeps_last_result
    def _pull(self, stiffness: Stiffness) -> np.ndarray:
        """Return the Dirichlet penalty's factor, as (facet, species, point)."""
        return np.repeat(stiffness.pull[self.points.cells, :, None], self._shape[2], axis=2)


def moments_of(integrand: WallIntegrand, points: Points, table: np.ndarray) -> WallIntegral:
    """Make the integrals against the cells' own basis functions, with a row for each cell."""
    tests = table * points.weights[:, None]
    return WallIntegral(integrand, points, table, tests, rows=points.cells)


def replayable_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Make an array of zeros by a call to C, so that a replay of the calls clears it again."""
    zeros = np.empty(shape)
    load(__file__, "integrals.c").put_zeros(zeros.size, zeros)
    return zeros
