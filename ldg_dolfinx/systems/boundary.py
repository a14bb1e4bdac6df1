"""The boundary's terms in the condensed system."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..forms.walls import Wall
from ..jit.kernel import Kernel
from ..symbolic import Expr


class _Facets:
    """One wall's quadrature and kernels. Arrays have one entry per facet."""

    def __init__(self, wall: Wall, discretization: Discretization) -> None:
        basis = discretization.basis
        self.wall = wall
        self.points = points = basis.facet_points(wall.facets)
        self.cells = points.cells
        self.table = points.tabulate(basis.element)[0]
        self.tests = self.table * points.weights[:, None]
        self._pull = np.repeat(discretization.pull[self.cells, :, None], self.table.shape[-1], 2)
        shapes = [(wall.physics.size,)] * 2
        self._values = Kernel(self._terms, *shapes)
        self._slopes = Kernel(
            lambda w, pull: [ufl.diff(e, w) for e in self._terms(w, pull)], *shapes
        )
        normal = points.normal
        if discretization.root is not None:
            normal = np.einsum("flkq,flq->fkq", points.values_of(discretization.root), normal)
        # M⁻¹ ∫ n_k φ (·), as (facet, k, basis, point)
        self.lift = normal[:, :, None] * (basis.inverse_mass[self.cells] @ self.tests)[:, None]

    def values(self, W: np.ndarray) -> list[np.ndarray]:
        """The inflow and w − ŵ at the points."""
        return self._values(self.points, W[self.cells] @ self.table, self._pull)

    def slopes(self, W: np.ndarray) -> list[np.ndarray]:
        """The derivatives of `values` with respect to w."""
        return self._slopes(self.points, W[self.cells] @ self.table, self._pull)

    def _terms(self, w: Expr, pull: Expr) -> list[Expr]:
        return [self.wall.inflow(w, pull), self.wall.excess(w)]


class BoundaryTerms:
    """Inflows, and the Dirichlet terms: ζ gains the lifting of w − ŵ, and q̂ the trace of q.

    The Dirichlet arrays have one entry per cell of `fixed_cells`.
    """

    def __init__(self, discretization: Discretization) -> None:
        basis, species = discretization.basis, discretization.physics.size
        self._shape = (basis.owned, species, basis.size)
        self._walls = [_Facets(wall, discretization) for wall in discretization.walls]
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

    def evaluate(self, W: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moments of the inflow, and the coefficients of the lifting."""
        inflow, lifting = np.zeros(self._shape), np.zeros(self._lifted)
        for facets in self._walls:
            values, excess = facets.values(W)
            np.add.at(inflow, facets.cells, values @ facets.tests.mT)
            if facets.wall.values:
                lifted = np.einsum("fkaq,fiq->fika", facets.lift, excess)
                np.add.at(lifting, self.slots[facets.cells], lifted)
        return inflow, lifting

    def linearize(self, W: np.ndarray) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """Derivatives of `evaluate`: cells with (i, a, j, b) blocks, and (cell, k, i, a, j, b)."""
        cells, species, dimension, size = self._lifted
        blocks, lifting = [], np.zeros((cells, dimension, species, size, species, size))
        for facets in self._walls:
            slope, excess = facets.slopes(W)
            trial = facets.table.mT[:, None, None]
            inflow = slope[..., None, :] * facets.tests[:, None, None] @ trial
            blocks.append((facets.cells, inflow.swapaxes(2, 3)))
            if facets.wall.values:
                lifted = facets.lift[:, :, None, None] * excess[:, None, :, :, None]
                np.add.at(
                    lifting, self.slots[facets.cells], (lifted @ trial[:, None]).swapaxes(3, 4)
                )
        return blocks, lifting
