"""The boundary's terms: given fluxes, openings for a flow, and Dirichlet values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.native import Struct, load
from ...formulas.symbolic import Expr, finite
from ...mesh.spaces.pieces import Pieces
from ...mesh.spaces.points import Points
from ..data.refinement import Refinement
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.blocks import Blocks
from ..interfaces.term import INFLOW, Evaluation, Iterate, Stiffness, Term
from .forms import Wall


class Conditions(Protocol):
    """A scheme's boundary terms, of its coordinates X and the Dirichlet penalty `pull`."""

    def supply(self, wall: Wall, X: Expr, pull: Expr) -> Expr:
        """The given flux."""

    def inflow(self, wall: Wall, X: Expr, pull: Expr) -> Expr:
        """−q̂·n, less the term −q·n of species with a Dirichlet value."""

    def excess(self, wall: Wall, X: Expr, pull: Expr) -> Expr:
        """X − X̂."""


class _Function:
    """One of the `Conditions` on one wall."""

    def __init__(self, conditions: Conditions, name: str, wall: Wall) -> None:
        self._equations, self._of = wall.equations, (conditions, name, wall)

    @cached_property
    def values(self) -> Kernel:
        return self._kernel(_values)

    @cached_property
    def slopes(self) -> Kernel:
        return self._kernel(_slopes)

    def _kernel(self, build: Callable) -> Kernel:
        return self._equations.kernel(build, *[(self._equations.size,)] * 2, of=self._of)


def _values(
    _: Equations, conditions: Conditions, name: str, wall: Wall, X: Expr, pull: Expr
) -> list:
    return [getattr(conditions, name)(wall, X, pull)]


def _slopes(
    _: Equations, conditions: Conditions, name: str, wall: Wall, X: Expr, pull: Expr
) -> list:
    return [finite(ufl.diff(getattr(conditions, name)(wall, X, pull), X))]


class _Integral:
    """A function on facets against `tests` (facet, height, point), added to these `rows`."""

    def __init__(
        self, function: _Function, points: Points, table: np.ndarray, tests: Any, rows: np.ndarray
    ) -> None:
        self.function, self.points, self.table, self.rows = function, points, table, rows
        by_point = np.ascontiguousarray(tests.mT)
        self.tests, cells = by_point.mT, np.ascontiguousarray(points.cells)
        self.cells, self._library = cells[:, None], load(__file__, "terms.c")
        count, size, length = table.shape
        self._shape = count, function._equations.size, length
        self._record = Struct(
            *(count, self._shape[1], size, length, cells, table),
            *(tests.shape[1], rows.astype(np.int32), by_point),
        )

    def values(self, point: Iterate, kernel: Kernel | None = None) -> np.ndarray:
        X = np.empty(self._shape)
        self._library.traces(self._record, point.X, X)
        given = self.points, X, self._pull(point.stiffness)
        return (kernel or self.function.values)(*given, at=point.settings)[0]

    def add(self, point: Iterate, integrals: np.ndarray) -> None:
        self._library.integrate(self._record, self.values(point), integrals)

    def subtract_transposed(self, factors: np.ndarray, Q: np.ndarray, moments: np.ndarray) -> None:
        """Take from the cells' `moments` those of Q times the tests, with `factors` by species."""
        self._library.subtract_transposed(self._record, factors, Q, moments)

    def derivative(self, point: Iterate, factor: float = 1.0) -> np.ndarray:
        """As (facet, i, height, j, b)."""
        count, N, _ = self._shape
        slopes = self.values(point, self.function.slopes)
        matrices = np.empty((count, N, self.tests.shape[1], N, self.table.shape[1]))
        self._library.differentiate(self._record, factor, slopes, matrices)
        return matrices

    @keeps_last_result
    def _pull(self, stiffness: Stiffness) -> np.ndarray:
        return np.repeat(stiffness.pull[self.points.cells, :, None], self._shape[2], axis=2)


def _moments(function: _Function, points: Points, table: np.ndarray) -> _Integral:
    return _Integral(function, points, table, table * points.weights[:, None], points.cells)


class Facets:
    """One wall's integrals."""

    def __init__(
        self,
        wall: Wall,
        refinement: Refinement,
        conditions: Conditions,
        points: Points,
        table: np.ndarray,
    ) -> None:
        self.wall, self.refinement = wall, refinement
        self.inflow = _moments(_Function(conditions, "inflow", wall), points, table)
        supply = _Function(conditions, "supply", wall)
        self.supply = _Integral(supply, points, table, self.inflow.tests, points.cells)

    def correction(self, time: float) -> _Integral | None:
        """The pieces of the facets where a given flux is narrow, less those facets as a whole."""
        pieces = self.refinement.pieces(time)
        return self._on(pieces) if pieces else None

    @keeps_last_result
    def _on(self, pieces: Pieces) -> _Integral:
        whole = Pieces.whole(pieces.basis, self.wall.facets)[np.unique(pieces.owners)]
        both = pieces.joined(replace(whole, shares=-whole.shares))
        return _moments(self.supply.function, both.quadrature, both.table)


class Walls(Term):
    """The inflows. For Dirichlet values the diffusion term also takes from here the lifting of
    X − X̂ for its gradient, and gives back the trace of q.

    The Dirichlet arrays have an entry for each of the `fixed_cells`, whose `slots` say which.
    """

    account, in_form, replayable = INFLOW, True, True

    def __init__(self, discretization: Discretization, conditions: Conditions) -> None:
        self._basis = basis = discretization.basis
        self.facets: list[Facets] = []
        walls = discretization.walls, discretization.flux_pieces, discretization.on_walls
        for wall, pieces, (points, table) in zip(*walls, strict=True):
            self.facets.append(Facets(wall, pieces, conditions, points, table))
        held = [facets for facets in self.facets if facets.wall.values]
        self.cells, self.fixed_cells = self._cells_of(self.facets), self._cells_of(held)
        self.slots = np.full(basis.owned, -1)
        self.slots[self.fixed_cells] = np.arange(len(self.fixed_cells))
        species = discretization.equations.size
        self._lifted = len(self.fixed_cells), species, basis.dimension, basis.size
        self.liftings = {own: self._lift(own, discretization, conditions) for own in held}

    @cached_property
    def trace(self) -> np.ndarray:
        """What the Dirichlet facets add to G as it acts on test functions: (slot, i, k, a, b)."""
        trace = np.zeros((*self._lifted, self._basis.size))
        for facets, lifting in self.liftings.items():
            blocks = (lifting.tests @ lifting.table.mT).reshape(-1, 1, *trace.shape[2:])
            np.add.at(trace, lifting.rows, facets.wall.fixed[:, None, None, None] * blocks)
        return trace

    def _lift(
        self, facets: Facets, discretization: Discretization, conditions: Conditions
    ) -> _Integral:
        """The lifting on these facets."""
        basis, own, wall = self._basis, facets.inflow, facets.wall
        points, normal = own.points, own.points.normal
        if discretization.root is not None:
            normal = np.einsum("flkq,flq->fkq", points.values_of(discretization.root), normal)
        # M⁻¹ ∫ n_k φ (·), as (facet, k, basis function, point)
        lift = (
            normal[:, :, None] * (basis.mass_matrices.inverses(points.cells) @ own.tests)[:, None]
        )
        rows = self.slots[points.cells]
        tests = lift.reshape(len(lift), basis.dimension * basis.size, lift.shape[-1])
        return _Integral(_Function(conditions, "excess", wall), points, own.table, tests, rows)

    def residual(self, point: Iterate, ledger: np.ndarray) -> None:
        for facets in self.facets:
            facets.inflow.add(point, ledger[INFLOW])

    def jacobian(self, point: Iterate, memo: None, blocks: Blocks) -> None:
        for facets in self.facets:
            blocks.add(
                facets.inflow.cells, facets.inflow.cells, facets.inflow.derivative(point, -1)
            )

    def lifting(self, point: Iterate) -> np.ndarray:
        """Its coefficients, as (slot, i, k, a)."""
        lifting = np.empty(self._lifted)
        if self.liftings:
            load(__file__, "terms.c").put_zeros(lifting.size, lifting)
        for integral in self.liftings.values():
            integral.add(point, lifting)
        return lifting

    def subtract_outflow(self, Q: np.ndarray, ledger: np.ndarray) -> None:
        """Take ∫ q·n φ over the Dirichlet facets from the inflow. Q has q's moments by slot."""
        for facets, lifting in self.liftings.items():
            lifting.subtract_transposed(facets.wall.fixed.astype(float), Q, ledger[INFLOW])

    def lifting_slopes(self, point: Iterate) -> np.ndarray:
        """As (slot, k, i, a, j, b)."""
        slots, N, d, size = self._lifted
        slopes = np.zeros((slots, d, N, size, N, size))
        for integral in self.liftings.values():
            own = integral.derivative(point).reshape(-1, N, d, size, N, size)
            np.add.at(slopes, integral.rows, own.swapaxes(1, 2))
        return slopes

    def forcing(self, point: Iterate, means: np.ndarray) -> np.ndarray:
        moments = np.zeros(point.X.shape)
        for facets in self.facets:
            for integral in (facets.supply, facets.correction(point.context.time)):
                if integral and (facets.wall.fluxes or facets.wall.equations.manufactured):
                    integral.add(point, moments)
        return self._basis.integrals(moments)

    def by_wall(self, found: Evaluation, Q: np.ndarray) -> np.ndarray:
        """The rates of inflow, as (wall, cell, species). Q has q's moments by slot.

        A cell's facets share what other terms let in there, such as a rough A's penalty.
        """
        basis, point = self._basis, found.iterate
        rates = np.zeros((len(self.facets), *point.X.shape[:2]))
        for facets, rate in zip(self.facets, rates, strict=True):
            moments, cells = np.zeros(point.X.shape), facets.inflow.points.cells
            for integral in filter(None, (facets.inflow, facets.correction(point.context.time))):
                integral.add(point, moments)
            rate += basis.integrals(moments)
            if facets.wall.values:
                np.add.at(rate, cells, -self._outflow(facets, Q).sum(axis=2))
        return rates + self._shares * (basis.integrals(found.gains(INFLOW)) - rates.sum(axis=0))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each wall's in a cell's facets that have a condition, as (wall, cell, species)."""
        species = range(self._lifted[1])
        counts = np.zeros((len(self.facets), self._basis.owned, len(species)))
        for facets, count in zip(self.facets, counts, strict=True):
            named = np.isin(species, list(facets.wall.entries))
            np.add.at(count, facets.inflow.points.cells, named)
        return counts / counts.sum(axis=0).clip(1)

    def held_work(self, point: Iterate, Q: np.ndarray) -> np.ndarray:
        """This rank's share of ∫ X̂ · inflow over the walls that have values, by species."""
        work = np.zeros(point.X.shape[1])
        for facets, lifting in self.liftings.items():
            points = lifting.points
            inflow = facets.inflow.values(point) * points.weights[:, None] - self._outflow(
                facets, Q
            )
            held = point.X[points.cells] @ lifting.table - lifting.values(point)
            work += np.einsum("fiq,fiq->i", inflow, held) * facets.wall.fixed
        return work

    def _outflow(self, facets: Facets, Q: np.ndarray) -> np.ndarray:
        """q·n times the weights, for the species that have a value."""
        lifting, (_, N, d, size) = self.liftings[facets], self._lifted
        return Q[lifting.rows].reshape(-1, N, d * size) @ lifting.tests * facets.wall.fixed[:, None]

    def _cells_of(self, chosen: Sequence[Facets]) -> np.ndarray:
        return np.unique(
            np.concatenate([self._basis.cells[:0], *(f.inflow.points.cells for f in chosen)])
        )


class NarrowFluxes(Term):
    """What given fluxes add to the inflow where they are too narrow for the scheme's quadrature."""

    account = INFLOW

    def __init__(self, walls: Walls) -> None:
        self._facets = walls.facets
        self.replayable = not any(facets.refinement.moves for facets in walls.facets)

    def residual(self, point: Iterate, ledger: np.ndarray) -> list[_Integral]:
        found = [rule for facets in self._facets if (rule := facets.correction(point.context.time))]
        for integral in found:
            integral.add(point, ledger[INFLOW])
        return found

    def jacobian(self, point: Iterate, memo: list[_Integral], blocks: Blocks) -> None:
        for integral in memo:
            blocks.add(integral.cells, integral.cells, integral.derivative(point, -1))
