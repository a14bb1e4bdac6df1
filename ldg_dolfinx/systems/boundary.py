"""The boundary's terms in the condensed system."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.basis import Basis
from ..forms.walls import Wall
from ..jit.kernel import Kernel
from ..symbolic import Expr, finite
from .scheme import Blocks, Scaling

type Conditions = Callable[[Wall, Expr, Expr], list[Expr]]
"""A wall's inflow and X − X̂, from the scheme's coordinates X and the Dirichlet penalty."""


class _Facets:
    """One wall's quadrature and kernels. Arrays have one entry per facet."""

    def __init__(
        self, wall: Wall, basis: Basis, root: fem.Function | None, conditions: Conditions
    ) -> None:
        self.wall = wall
        self.points = points = basis.facet_points(wall.facets)
        self.cells = points.cells
        self.table = points.tabulate(basis.element)[0]
        self.tests = self.table * points.weights[:, None]
        shapes = [(wall.physics.size,)] * 2
        self.values = Kernel(lambda X, pull: conditions(wall, X, pull), *shapes)
        self.slopes = Kernel(
            lambda X, pull: [finite(ufl.diff(e, X)) for e in conditions(wall, X, pull)], *shapes
        )
        normal = points.normal
        if root is not None:
            normal = np.einsum("flkq,flq->fkq", points.values_of(root), normal)
        # M⁻¹ ∫ n_k φ (·), as (facet, k, basis, point)
        self.lift = normal[:, :, None] * (basis.inverse_mass[self.cells] @ self.tests)[:, None]

    def at_points(self, kernel: Kernel, X: np.ndarray, pull: np.ndarray) -> list[np.ndarray]:
        pulls = np.repeat(pull[self.cells, :, None], self.table.shape[-1], axis=2)
        return kernel(self.points, X[self.cells] @ self.table, pulls)


class BoundaryTerms:
    """Inflows, and the Dirichlet terms: ζ gains the lifting of w − ŵ, and q̂ the trace of q.

    The Dirichlet arrays have one entry per cell of `fixed_cells`. `pull` is the Dirichlet penalty,
    by cell and species.
    """

    def __init__(
        self,
        basis: Basis,
        species: int,
        root: fem.Function | None,
        walls: Sequence[Wall],
        conditions: Conditions,
    ) -> None:
        self._shape = (basis.owned, species, basis.size)
        self.pull = np.zeros(self._shape[:2])
        self._walls = [_Facets(wall, basis, root, conditions) for wall in walls]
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
        return inflow, lifting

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
            own, trial = facets.cells[:, None], facets.table.mT[:, None, None]
            inflow = slope[..., None, :] * facets.tests[:, None, None] @ trial
            blocks.add(own, own, -scaling.of(inflow.swapaxes(2, 3)))
            if facets.wall.values:
                lifted = facets.lift[:, :, None, None] * excess[:, None, :, :, None]
                np.add.at(
                    lifting, self.slots[facets.cells], (lifted @ trial[:, None]).swapaxes(3, 4)
                )
        return lifting
