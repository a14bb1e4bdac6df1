"""The boundary's terms in the condensed system."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import ufl

from ..data.refinement import Refinement
from ..discrete.discretization import Discretization
from ..discrete.pieces import Pieces
from ..discrete.points import Points
from ..forms.walls import Wall
from ..jit.kernel import Kernel
from ..symbolic import Expr, finite
from .scheme import Blocks, Scaling

type Conditions = Callable[[Wall, Expr, Expr], list[Expr]]
"""A wall's inflow and X − X̂, from the scheme's coordinates X and the Dirichlet penalty."""


class _Rule:
    """Points on facets, or on pieces of them. Arrays have one entry for each."""

    def __init__(self, points: Points, table: np.ndarray) -> None:
        self.points, self.cells, self.table = points, points.cells, table
        self.tests = table * points.weights[:, None]

    def at_points(self, kernel: Kernel, X: np.ndarray, pull: np.ndarray) -> list[np.ndarray]:
        pulls = np.repeat(pull[self.cells, :, None], self.table.shape[-1], axis=2)
        return kernel(self.points, X[self.cells] @ self.table, pulls)

    def add_inflow_jacobian(self, slope: np.ndarray, scaling: Scaling, blocks: Blocks) -> None:
        inflow = slope[..., None, :] * self.tests[:, None, None] @ self.table.mT[:, None, None]
        blocks.add(self.cells[:, None], self.cells[:, None], -scaling.of(inflow.swapaxes(2, 3)))


class _Facets(_Rule):
    """One wall's quadrature and kernels."""

    def __init__(
        self,
        wall: Wall,
        refinement: Refinement,
        discretization: Discretization,
        conditions: Conditions,
    ) -> None:
        self.wall, self._refinement, basis = wall, refinement, discretization.basis
        points = basis.facet_points(wall.facets)
        super().__init__(points, points.tabulate(basis.element)[0])
        shapes = [(wall.physics.size,)] * 2
        self.values = Kernel(lambda X, pull: conditions(wall, X, pull), *shapes)
        self.slopes = Kernel(
            lambda X, pull: [finite(ufl.diff(e, X)) for e in conditions(wall, X, pull)], *shapes
        )
        normal = points.normal
        if discretization.root is not None:
            normal = np.einsum("flkq,flq->fkq", points.values_of(discretization.root), normal)
        # M⁻¹ ∫ n_k φ (·), as (facet, k, basis, point)
        self.lift = normal[:, :, None] * (basis.inverse_mass[self.cells] @ self.tests)[:, None]
        self._finer: tuple[Pieces, _Rule] | None = None

    def correction(self) -> _Rule | None:
        """The pieces of the facets where a given flux is narrow, less those facets as a whole."""
        pieces = self._refinement.pieces(float(self.wall.physics.time.value))
        if not pieces:
            return None
        if self._finer is None or self._finer[0] is not pieces:
            whole = Pieces.whole(pieces.basis, self.wall.facets)[np.unique(pieces.owners)]
            both = pieces.joined(replace(whole, shares=-whole.shares))
            self._finer = pieces, _Rule(both.quadrature, both.table)
        return self._finer[1]


class BoundaryTerms:
    """Inflows, and the Dirichlet terms: ζ gains the lifting of w − ŵ, and q̂ the trace of q.

    The Dirichlet arrays have one entry per cell of `fixed_cells`. `pull` is the Dirichlet penalty,
    by cell and species.
    """

    def __init__(self, discretization: Discretization, conditions: Conditions) -> None:
        self._basis = basis = discretization.basis
        species, walls = (
            discretization.physics.size,
            zip(discretization.walls, discretization.fluxes, strict=True),
        )
        self._shape = (basis.owned, species, basis.size)
        self.pull = np.zeros(self._shape[:2])
        self._walls = [_Facets(*wall, discretization, conditions) for wall in walls]
        self.cells = np.unique(np.concatenate([basis.cells[:0], *(f.cells for f in self._walls)]))
        fixed = [facets for facets in self._walls if facets.wall.values]
        self.fixed_cells = np.unique(np.concatenate([basis.cells[:0], *(f.cells for f in fixed)]))
        self.slots = np.full(basis.owned, -1)
        self.slots[self.fixed_cells] = np.arange(len(self.fixed_cells))
        self._lifted = (len(self.fixed_cells), species, basis.dimension, basis.size)

        self.trace = np.zeros((*self._lifted, basis.size))
        """What the Dirichlet facets add to G as it acts on test functions: (cell, i, k, a, b)."""
        for facets in fixed:
            trace = np.einsum("i,fkaq,fbq->fikab", facets.wall.fixed, facets.lift, facets.table)
            np.add.at(self.trace, self.slots[facets.cells], trace)

    def evaluate(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moments of the inflow, and the coefficients of the lifting."""
        inflow, lifting = np.zeros(self._shape), np.zeros(self._lifted)
        for facets in self._walls:
            values, excess = facets.at_points(facets.values, X, self.pull)
            np.add.at(inflow, facets.cells, values @ facets.tests.mT)
            if facets.wall.values:
                lifted = np.einsum("fkaq,fiq->fika", facets.lift, excess)
                np.add.at(lifting, self.slots[facets.cells], lifted)
        self.add_corrections(X, inflow)
        return inflow, lifting

    def add_corrections(self, X: np.ndarray, inflow: np.ndarray) -> None:
        """What narrow fluxes add to the inflow of the scheme's quadrature."""
        for facets, rule in self._corrections():
            values = rule.at_points(facets.values, X, self.pull)[0] * ~facets.wall.fixed[:, None]
            np.add.at(inflow, rule.cells, values @ rule.tests.mT)

    def add_corrections_jacobian(self, X: np.ndarray, scaling: Scaling, blocks: Blocks) -> None:
        for facets, rule in self._corrections():
            slope = rule.at_points(facets.slopes, X, self.pull)[0]
            rule.add_inflow_jacobian(slope * ~facets.wall.fixed[:, None, None], scaling, blocks)

    def _corrections(self) -> Iterator[tuple[_Facets, _Rule]]:
        return ((facets, rule) for facets in self._walls if (rule := facets.correction()))

    def by_wall(self, X: np.ndarray, Q: np.ndarray, inflow: np.ndarray) -> np.ndarray:
        """This rank's share of the mass of `inflow`, as (wall, species).

        Q is as in `subtract_flux`. A cell's facets share what the barrier has given back there.
        """
        basis, (owned, species, _) = self._basis, self._shape
        rates, counts = np.zeros((2, len(self._walls), owned, species))
        for facets, rate, count in zip(self._walls, rates, counts, strict=True):
            fixed = facets.wall.fixed
            for rule, mask in ((facets, 1), (facets.correction(), ~fixed)):
                if rule:
                    values = rule.at_points(facets.values, X, self.pull)[0]
                    np.add.at(rate, rule.cells, mask * basis.integrals(values @ rule.tests.mT))
            if facets.wall.values:
                flux = np.einsum("fika,fkaq->fi", Q[self.slots[facets.cells]], facets.lift)
                np.add.at(rate, facets.cells, -flux * fixed)
            np.add.at(count, facets.cells, np.isin(range(species), list(facets.wall.entries)))
        rest = (basis.integrals(inflow) - rates.sum(axis=0)) / counts.sum(axis=0).clip(1)
        return (rates + counts * rest).sum(axis=1)

    def held_work(self, X: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """This rank's share of ∫ X̂ · inflow over the walls that have values, by species."""
        work = np.zeros(self._shape[1])
        for facets in (facets for facets in self._walls if facets.wall.values):
            values, excess = facets.at_points(facets.values, X, self.pull)
            flux = np.einsum("fika,fkaq->fiq", Q[self.slots[facets.cells]], facets.lift)
            inflow = values * facets.points.weights[:, None] - flux
            held = X[facets.cells] @ facets.table - excess
            work += np.einsum("fiq,fiq->i", inflow, held) * facets.wall.fixed
        return work

    def given_inflow(self, X: np.ndarray) -> np.ndarray:
        """The moments of the given fluxes alone, which is the inflow without a penalty."""
        pull, self.pull = self.pull, np.zeros(self.pull.shape)
        inflow, self.pull = self.evaluate(X)[0], pull
        return inflow

    def subtract_flux(self, Q: np.ndarray, inflow: np.ndarray) -> None:
        """Take q·n from the inflow, given the moments of q in the `fixed_cells`."""
        if len(Q):
            inflow[self.fixed_cells] -= np.einsum("cika,cikab->cib", Q, self.trace)

    def add_jacobian(self, X: np.ndarray, scaling: Scaling, blocks: Blocks) -> np.ndarray:
        """Add the inflow's derivative, and return the lifting's as (cell, k, i, a, j, b)."""
        cells, species, dimension, size = self._lifted
        lifting = np.zeros((cells, dimension, species, size, species, size))
        for facets in self._walls:
            slope, excess = facets.at_points(facets.slopes, X, self.pull)
            facets.add_inflow_jacobian(slope, scaling, blocks)
            if facets.wall.values:
                lifted = facets.lift[:, :, None, None] * excess[:, None, :, :, None]
                np.add.at(
                    lifting,
                    self.slots[facets.cells],
                    (lifted @ facets.table.mT[:, None, None, None]).swapaxes(3, 4),
                )
        self.add_corrections_jacobian(X, scaling, blocks)
        return lifting
