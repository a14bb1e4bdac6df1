"""The boundary's terms: given fluxes, openings for a flow, and Dirichlet values."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...base.last_result import keeps_last_result
from ...mesh.spaces.pieces import Pieces
from ...mesh.spaces.points import Points
from ..data.refinement import Refinement
from ..discretization import Discretization
from ..interfaces.blocks import Blocks
from ..interfaces.term import INFLOW, Evaluation, Iterate, Term
from .forms import Wall
from .integrals import Conditions, WallIntegral, WallIntegrand, moments_of, replayable_zeros


class WallFacets:
    """The integrals over one wall's facets.

    refinement: subdivides the facets on which the given flux is narrow.
    inflow: the moments of `Conditions.inflow`, by the scheme's quadrature.
    supply: the same of `Conditions.supply`, which is the given flux alone.
    """

    def __init__(
        self,
        wall: Wall,
        refinement: Refinement,
        conditions: Conditions,
        points: Points,
        table: np.ndarray,
    ) -> None:
        self.wall = wall
        self.refinement = refinement
        self.inflow = moments_of(WallIntegrand(conditions, "inflow", wall), points, table)
        supply = WallIntegrand(conditions, "supply", wall)
        self.supply = WallIntegral(supply, points, table, self.inflow.tests, rows=points.cells)

    def correction(self, time: float) -> WallIntegral | None:
        """Return what the scheme's quadrature misses of the given flux, if that is narrow anywhere.

        It is the integral over the pieces of the facets concerned, less that over these facets as a
        whole. All ranks call it together.
        """
        pieces = self.refinement.pieces(time)
        return self._correction_on(pieces) if pieces else None

    @keeps_last_result
    def _correction_on(self, pieces: Pieces) -> WallIntegral:
        undivided = Pieces.whole(pieces.basis, self.wall.facets)[np.unique(pieces.owners)]
        difference = pieces.joined(replace(undivided, shares=-undivided.shares))
        return moments_of(self.supply.integrand, difference.quadrature, difference.table)


class Walls(Term):
    """The inflows through all walls.

    Dirichlet values also enter the diffusion term. That takes from here the *lifting* of X − X̂,
    the polynomial that it adds to its gradient, and gives back the moments Q of the flux q.
    The arrays that serve for this have one *slot* for each cell with a Dirichlet facet. Both the
    lifting and Q are (slot, species, direction, basis function).

    facets: each wall's integrals.
    cells: the owned cells that touch a wall.
    fixed_cells: those that have a Dirichlet facet, by slot.
    slots: by owned cell, its slot or −1.
    liftings: for each wall that has values, the integral that gives its share of the lifting.
    """

    account = INFLOW
    in_form = True
    replayable = True

    def __init__(self, discretization: Discretization, conditions: Conditions) -> None:
        self._basis = basis = discretization.basis
        self._species = discretization.equations.size
        self.facets = [
            WallFacets(wall, refinement, conditions, points, table)
            for wall, refinement, (points, table) in zip(
                discretization.walls,
                discretization.flux_pieces,
                discretization.on_walls,
                strict=True,
            )
        ]
        dirichlet = [facets for facets in self.facets if facets.wall.values]
        self.cells = self._cells_of(self.facets)
        self.fixed_cells = self._cells_of(dirichlet)
        self.slots = np.full(basis.owned, -1)
        self.slots[self.fixed_cells] = np.arange(len(self.fixed_cells))
        self._lifting_shape = len(self.fixed_cells), self._species, basis.dimension, basis.size
        self.liftings = {
            facets: self._lifting_integral(facets, discretization, conditions)
            for facets in dirichlet
        }

    def _cells_of(self, walls: Sequence[WallFacets]) -> np.ndarray:
        no_cells = self._basis.cells[:0]  # It gives the result its type if there are no walls.
        cells = [facets.inflow.points.cells for facets in walls]
        return np.unique(np.concatenate([no_cells, *cells]))

    def _lifting_integral(
        self, facets: WallFacets, discretization: Discretization, conditions: Conditions
    ) -> WallIntegral:
        """Make M⁻¹ ∫ (X − X̂) n φ over one wall's facets, where M is a cell's mass matrix."""
        basis, inflow = self._basis, facets.inflow
        points = inflow.points
        normal = points.normal
        if discretization.root is not None:
            normal = np.einsum("flkq,flq->fkq", points.values_of(discretization.root), normal)
        projecting = basis.mass_matrices.inverses(points.cells) @ inflow.tests
        # As (facet, direction, basis function, point). The two middle axes then become one.
        tests = normal[:, :, None] * projecting[:, None]
        tests = tests.reshape(len(tests), basis.dimension * basis.size, tests.shape[-1])
        excess = WallIntegrand(conditions, "excess", facets.wall)
        return WallIntegral(excess, points, inflow.table, tests, rows=self.slots[points.cells])

    # As a term.

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> None:
        for facets in self.facets:
            facets.inflow.add(iterate, ledger[INFLOW])

    def jacobian(self, iterate: Iterate, memo: None, blocks: Blocks) -> None:
        for facets in self.facets:
            _add_loss_slopes(facets.inflow, iterate, blocks)

    def forcing(self, iterate: Iterate, means: np.ndarray) -> np.ndarray:
        """Return the mass that the given fluxes add per time, as (owned cell, species)."""
        moments = np.zeros(iterate.X.shape)
        for facets in self.facets:
            correction = facets.correction(iterate.context.time)
            if facets.wall.fluxes or facets.wall.equations.manufactured:
                facets.supply.add(iterate, moments)
                if correction:
                    correction.add(iterate, moments)
        return self._basis.integrals(moments)

    # For the diffusion term.

    @cached_property
    def trace(self) -> np.ndarray:
        """What the Dirichlet facets add to the gradient's matrix as it acts on test functions.

        It is (slot, species, direction, basis function of the gradient, basis function).
        """
        trace = np.zeros((*self._lifting_shape, self._basis.size))
        for facets, lifting in self.liftings.items():
            blocks = (lifting.tests @ lifting.table.mT).reshape(-1, 1, *trace.shape[2:])
            np.add.at(trace, lifting.rows, facets.wall.fixed[:, None, None, None] * blocks)
        return trace

    def lifting(self, iterate: Iterate) -> np.ndarray:
        """Return the coefficients of the lifting of X − X̂."""
        if not self.liftings:
            return np.empty(self._lifting_shape)  # It has no slots.
        lifting = replayable_zeros(self._lifting_shape)
        for integral in self.liftings.values():
            integral.add(iterate, lifting)
        return lifting

    def lifting_slopes(self, iterate: Iterate) -> np.ndarray:
        """Return the derivative of the lifting in X, as (slot, direction, i, a, j, b).

        The lifting has the species i and the basis function a, and X has j and b.
        """
        slots, N, dimension, size = self._lifting_shape
        slopes = np.zeros((slots, dimension, N, size, N, size))
        for integral in self.liftings.values():
            by_facet = integral.derivative(iterate).reshape(-1, N, dimension, size, N, size)
            np.add.at(slopes, integral.rows, by_facet.swapaxes(1, 2))
        return slopes

    def subtract_outflow(self, Q: np.ndarray, ledger: np.ndarray) -> None:
        """Take ∫ q·n φ over the Dirichlet facets from the inflow."""
        for facets, lifting in self.liftings.items():
            lifting.subtract_transposed(facets.wall.fixed.astype(float), Q, ledger[INFLOW])

    # For the results.

    def by_wall(self, evaluation: Evaluation, Q: np.ndarray) -> np.ndarray:
        """Return the rates of inflow, as (wall, owned cell, species). All ranks call it together.

        A cell's facets share what other terms let in there, such as the penalty of a rough A.
        """
        basis, iterate = self._basis, evaluation.iterate
        rates = np.zeros((len(self.facets), *iterate.X.shape[:2]))
        for facets, of_wall in zip(self.facets, rates, strict=True):
            moments = np.zeros(iterate.X.shape)
            correction = facets.correction(iterate.context.time)
            facets.inflow.add(iterate, moments)
            if correction:
                correction.add(iterate, moments)
            of_wall += basis.integrals(moments)
            if facets.wall.values:
                outflows = self._weighted_outflow(facets, Q).sum(axis=2)
                np.add.at(of_wall, facets.inflow.points.cells, -outflows)
        of_other_terms = basis.integrals(evaluation.gains(INFLOW)) - rates.sum(axis=0)
        return rates + self._facet_shares * of_other_terms

    def dirichlet_work(self, iterate: Iterate, Q: np.ndarray) -> np.ndarray:
        """Return this rank's share of ∫ X̂ · inflow over the Dirichlet facets, by species."""
        work = np.zeros(iterate.X.shape[1])
        for facets, lifting in self.liftings.items():
            points = lifting.points
            inflow = facets.inflow.values(iterate) * points.weights[:, None]
            inflow -= self._weighted_outflow(facets, Q)
            X_hat = iterate.X[points.cells] @ lifting.table - lifting.values(iterate)
            work += np.einsum("fiq,fiq->i", inflow, X_hat) * facets.wall.fixed
        return work

    @cached_property
    def _facet_shares(self) -> np.ndarray:
        """Each wall's share of a cell's facets that have a condition, as (wall, cell, species)."""
        counts = np.zeros((len(self.facets), self._basis.owned, self._species))
        for facets, of_wall in zip(self.facets, counts, strict=True):
            has_condition = np.isin(range(self._species), list(facets.wall.entries))
            np.add.at(of_wall, facets.inflow.points.cells, has_condition)
        return counts / counts.sum(axis=0).clip(1)

    def _weighted_outflow(self, facets: WallFacets, Q: np.ndarray) -> np.ndarray:
        """Return q·n times the weights, as (facet, species, point). It is 0 without a value."""
        lifting = self.liftings[facets]
        _, N, dimension, size = self._lifting_shape
        by_facet = Q[lifting.rows].reshape(-1, N, dimension * size)
        return by_facet @ lifting.tests * facets.wall.fixed[:, None]


class NarrowFluxes(Term):
    """What given fluxes add to the inflow where they are too narrow for the scheme's quadrature."""

    account = INFLOW

    def __init__(self, walls: Walls) -> None:
        self._facets = walls.facets
        self.replayable = not any(facets.refinement.moves for facets in walls.facets)

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> list[WallIntegral]:
        by_wall = [facets.correction(iterate.context.time) for facets in self._facets]
        corrections = [correction for correction in by_wall if correction]
        for correction in corrections:
            correction.add(iterate, ledger[INFLOW])
        return corrections

    def jacobian(self, iterate: Iterate, memo: list[WallIntegral], blocks: Blocks) -> None:
        for correction in memo:
            _add_loss_slopes(correction, iterate, blocks)


def _add_loss_slopes(inflow: WallIntegral, iterate: Iterate, blocks: Blocks) -> None:
    """Add an inflow's share of the Jacobian. That is of the loss, so it has the opposite sign."""
    blocks.add(inflow.cells, inflow.cells, inflow.derivative(iterate, factor=-1))
