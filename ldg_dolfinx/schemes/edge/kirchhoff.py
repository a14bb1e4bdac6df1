"""The flux of a rough term a(ρⱼ) b of Aᵢⱼ, as −b∇Φ with the Kirchhoff transform Φ = ∫a.

The factor a jumps, is steep, has a pole or is a table. The other factor b may depend on anything.

No quadrature follows a jump of a, and at a front ρ may jump too, but Φ(ρ) is continuous. So this is
the LDG method for Y, the projection of Φ(Pⱼ): its gradient, its penalty and its values on walls.

Where a is a function of s = ρⱼ − c, for a *shift* c, the flux is −b (∇Φ(s) + a ∇c). In the last
term a is *rounded*: replaced by its mean over a narrow range of s, which is continuous.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...formulas.symbolic import Expr, finite
from ...formulas.tracing import Formula, reads
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.equations.rounding import rounded
from ...physics.interfaces.blocks import Blocks, as_pairs
from ...physics.interfaces.diffusion import Diffusion
from ...physics.interfaces.term import DIFFUSION, INFLOW, Term
from ...physics.scales.extent import wall_parts
from ...physics.scales.scales import Scales
from ...physics.walls.terms import WallFacets
from .conductances import penalties
from .equations import EdgeEquations
from .iterate import EdgeIterate
from .kirchhoff_transform import KirchhoffTransform


class RoughFlux(NamedTuple):
    """The flux of a rough term, as its residual leaves it for the Jacobian and the results.

    weighted_b: b times the quadrature's weights, as (owned cell, point).
    sigma: −∇Y − a∇c, as (owned cell, direction, point).
    Q: the moments of their product, as (owned cell, direction, a).
    b_at_means: what the penalties take for b, as (cell with ghosts, 1). It is that of the start of
        the stage.
    shift_gradient: −∇c in the shape of `sigma`, if there is a shift.
    """

    weighted_b: np.ndarray
    sigma: np.ndarray
    Q: np.ndarray
    b_at_means: np.ndarray
    shift_gradient: np.ndarray | None


class Kirchhoff(Term):
    """The rough term of this `number`. No flux crosses the `closed` faces, by face and species.

    row: the species i whose flux it is.
    """

    account = DIFFUSION
    follows_fronts = True

    def __init__(
        self,
        discretization: Discretization,
        number: int,
        edge: EdgeEquations,
        diffusion: Diffusion,
        closed: np.ndarray,
    ) -> None:
        self._discretization = discretization
        self._basis = basis = discretization.basis
        self._faces = faces = discretization.faces
        equations = discretization.equations
        N = equations.size
        term = discretization.rough.terms[number]
        self.row = term.row
        self._column = term.column
        self._points = basis.points(basis.cells)
        self._centres = basis.centres(np.arange(basis.local))

        # `rounded` takes a law with a row for each species.
        b = Formula(lambda _: ufl.as_vector([term.b] * N), N)
        self._b = equations.kernel(_b_values, (N,), of=[edge, b])
        self._b_slopes = equations.kernel(_b_slopes, (N,), of=[edge, b])
        self._species_in_b = sorted(reads(term.b))
        self._transform = KirchhoffTransform(discretization, number, self._centres)

        self._set_up_gradients(diffusion)
        self._walls = [
            (facets, lifting, equations.kernel(wall_parts, of=[facets.wall]))
            for facets, lifting in diffusion.walls.liftings.items()
            if term.column in facets.wall.values
        ]
        # The jumps ⟦φ⟧ of the basis functions are (face, side and a, point).
        signed = faces.tables[faces.views] * np.array([1, -1])[:, None, None]
        self._basis_jumps = signed.reshape(len(signed), 2 * basis.size, signed.shape[-1])
        self._open = ~(closed[:, term.row] | closed[:, term.column])

    def _set_up_gradients(self, diffusion: Diffusion) -> None:
        """Keep the matrix G of the LDG gradient, as (cell, member of patch, direction and a, b).

        Y has the G of species j, with what its Dirichlet facets add to a cell's own block, whereas
        the shift has no wall values. The test functions have the G of species i. What its Dirichlet
        facets add is kept apart, since that counts as inflow.
        """
        walls = diffusion.walls
        self._patch, self._G_of_Y = diffusion.patches.dense(self._column)
        _, self._G_of_tests = diffusion.patches.dense(self.row)
        cells, _, height, size = self._G_of_Y.shape
        N = self._discretization.equations.size
        wall_blocks = walls.trace.reshape(len(walls.trace), N, height, size)
        if self._transform.has_shift:
            self._G_of_shift = self._G_of_Y.copy()
        self._G_of_Y[walls.fixed_cells, 0] += wall_blocks[:, self._column]
        self._wall_G_of_tests = np.zeros((cells, height, size))
        self._wall_G_of_tests[walls.fixed_cells] = wall_blocks[:, self.row]

    def residual(self, iterate: EdgeIterate, ledger: np.ndarray) -> RoughFlux:
        """Add the divergence of the flux, and the penalties on faces and walls."""
        basis, transform, settings = self._basis, self._transform, iterate.settings
        inflow = ledger[INFLOW, : basis.owned, self.row]
        loss = ledger[DIFFUSION, :, self.row]
        P = basis.at_points(iterate.X)
        wall_values = list(self._wall_values(iterate))
        Phi = transform.antiderivative(iterate, wall_values)
        shift = transform.shift(self._points, P, settings)
        s = P[:, self._column] - shift
        Y = self._projected(Phi(s))
        frozen_means = iterate.frozen_means.stored[..., None]
        _, b_at_means = self._b(self._centres, frozen_means, at=settings)

        # A wall's value of Φ enters the gradient, and is enforced by a penalty.
        Sigma = self._gradient(self._G_of_Y, Y)
        for (facets, lifting, _), values in zip(self._walls, wall_values, strict=True):
            cells, table = lifting.points.cells, lifting.table
            wall_shift = transform.shift(lifting.points, iterate.X[cells] @ table, settings)
            wall_Phi = Phi(values - wall_shift)
            np.add.at(Sigma, cells, -np.matvec(lifting.tests, wall_Phi))
            gap = wall_Phi - np.vecmat(Y[cells], table)
            penalty = self._wall_penalty(iterate, b_at_means, facets) * gap
            np.add.at(inflow, cells, np.matvec(table, penalty))

        weighted_b = self._b(self._points, P, at=settings)[0] * basis.weights
        sigma = self._at_points(Sigma)
        shift_gradient = None
        if transform.has_shift:
            C = self._projected(shift)
            shift_gradient = self._at_points(self._gradient(self._G_of_shift, C))
            rounded_a, _ = Phi.rounded(s)
            sigma += rounded_a[:, None] * shift_gradient
        Q = basis.moments(weighted_b[:, None] * sigma)

        flat_Q = Q.reshape(Sigma.shape)
        inflow -= np.vecmat(flat_Q, self._wall_G_of_tests)
        np.add.at(loss, self._patch, np.vecmat(flat_Q[:, None], self._G_of_tests))
        self._add_face_penalty(iterate, Y, b_at_means, loss)
        return RoughFlux(weighted_b, sigma, Q, b_at_means, shift_gradient)

    def _add_face_penalty(
        self, iterate: EdgeIterate, Y: np.ndarray, b_at_means: np.ndarray, loss: np.ndarray
    ) -> None:
        """Add the moments of the penalty on ⟦Y⟧ to the `loss` (cell with ghosts, a)."""
        cells, basis_jumps = self._faces.cells, self._basis_jumps
        jumps = np.vecmat(Y[cells].reshape(basis_jumps.shape[:2]), basis_jumps)
        moments = np.matvec(basis_jumps, self._face_penalty(iterate, b_at_means) * jumps)
        np.add.at(loss, cells, moments.reshape(-1, 2, self._basis.size))

    def jacobian(self, iterate: EdgeIterate, memo: RoughFlux, blocks: Blocks) -> None:
        """Add the derivative, but for how the walls' values change with the species in a shift."""
        basis, transform, settings = self._basis, self._transform, iterate.settings
        Phi = transform.antiderivative(iterate, self._wall_values(iterate))
        P = basis.at_points(iterate.X)
        s = P[:, self._column] - transform.shift(self._points, P, settings)
        divergence = self._divergence()
        cells, _, height = divergence.shape

        def add_local(column: int, flux_slopes: np.ndarray) -> None:
            """Add the derivative of a flux that depends on species `column` at the same point.

            The `flux_slopes` are (owned cell, direction, point), times the quadrature's weights.
            """
            values = divergence @ basis.mass(flux_slopes).reshape(cells, height, basis.size)
            pair = as_pairs([self.row, column])
            blocks.add(self._patch, basis.cells[:, None], values, pairs=pair)

        if self._species_in_b:
            (b_slopes,) = self._b_slopes(self._points, P, at=settings)
            weighted_slopes = b_slopes * basis.weights[:, None]
            for column in self._species_in_b:
                add_local(column, weighted_slopes[:, column, None] * memo.sigma)

        shift_slopes = transform.shift_slopes(self._points, P, settings)
        for column in transform.columns:
            ds = float(column == self._column) - shift_slopes[:, column]
            dY = self._projection_slopes(Phi.slope(s) * ds)
            dQ = self._flux_slopes(memo.weighted_b, self._G_of_Y, dY)
            if memo.shift_gradient is not None:
                a, da = Phi.rounded(s)
                dC = self._projection_slopes(shift_slopes[:, column])
                dQ += self._flux_slopes(memo.weighted_b * a, self._G_of_shift, dC)
                add_local(column, (memo.weighted_b * da * ds)[:, None] * memo.shift_gradient)
            pair = as_pairs([self.row, column])
            blocks.add(self._patch, self._patch, divergence @ dQ, pairs=pair)
            self._add_penalty_slopes(iterate, memo.b_at_means, dY, pair, blocks)

    def _add_penalty_slopes(
        self,
        iterate: EdgeIterate,
        b_at_means: np.ndarray,
        dY: np.ndarray,
        pair: np.ndarray,
        blocks: Blocks,
    ) -> None:
        """Add the derivative of the walls' and the faces' penalties, for one `pair` of species."""
        for facets, lifting, _ in self._walls:
            table = lifting.table
            by_Y = table * self._wall_penalty(iterate, b_at_means, facets)[:, None] @ table.mT
            blocks.add(lifting.cells, lifting.cells, by_Y @ dY[lifting.points.cells], pairs=pair)

        cells, jumps, size = self._faces.cells, self._basis_jumps, self._basis.size
        by_Y = jumps * self._face_penalty(iterate, b_at_means)[:, None] @ jumps.mT
        # Each side has a dY of its own, so the side of the columns comes first in the product.
        by_side = by_Y.reshape(-1, 2 * size, 2, size).swapaxes(1, 2)
        values = (by_side @ dY[cells]).swapaxes(1, 2).copy()
        blocks.add(cells, cells, values, coarse=False, pairs=pair)

    def _wall_values(self, iterate: EdgeIterate) -> Iterator[np.ndarray]:
        """Yield the values of species j on each wall that gives any, as (facet, point)."""
        for _, lifting, kernel in self._walls:
            (parts,) = kernel(lifting.points, at=iterate.context.instant)
            yield parts[:, self._column]

    def _projected(self, values: np.ndarray) -> np.ndarray:
        """Return the projection of `values` (owned cell, point), as (cell with ghosts, a)."""
        moments = self._basis.moments(values * self._discretization.weights)
        return self._basis.with_ghosts(self._discretization.stored(moments))

    def _projection_slopes(self, slopes: np.ndarray) -> np.ndarray:
        """Return the derivative of `_projected` in P's coefficients, as (cell with ghosts, a, b).

        The values have these `slopes` (owned cell, point) in P.
        """
        moments = self._basis.mass(slopes * self._discretization.weights)
        # `stored` solves along the last axis. The moments are symmetric, so a transpose mends that.
        return self._basis.with_ghosts(self._discretization.stored(moments).mT.copy())

    def _gradient(self, G: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return G times `coefficients` (cell with ghosts, a), as (owned cell, direction and a)."""
        return (G @ coefficients[self._patch, :, None]).sum(axis=1)[..., 0]

    def _divergence(self) -> np.ndarray:
        """Return the matrix from Q to the loss, as (owned cell, member and b, direction and a)."""
        G = self._G_of_tests.copy()
        G[:, 0] += self._wall_G_of_tests
        cells, members, height, size = G.shape
        return G.mT.reshape(cells, members * size, height)

    def _flux_slopes(self, weighted: np.ndarray, G: np.ndarray, dY: np.ndarray) -> np.ndarray:
        """Return the derivative of the moments of `weighted` (owned cell, point) times G Y.

        It is (owned cell, direction and a, member and b).
        """
        basis = self._basis
        cells, members, height, size = G.shape
        dSigma = (G @ dY[self._patch]).swapaxes(1, 2)
        dSigma = dSigma.reshape(cells, basis.dimension, size, members * size)
        return (basis.mass(weighted)[:, None] @ dSigma).reshape(cells, height, members * size)

    def _at_points(self, gradient: np.ndarray) -> np.ndarray:
        """Return the values of a result of `_gradient`, as (owned cell, direction, point)."""
        basis = self._basis
        return basis.at_points(gradient.reshape(basis.owned, basis.dimension, basis.size))

    def _wall_penalty(
        self, iterate: EdgeIterate, b_at_means: np.ndarray, facets: WallFacets
    ) -> np.ndarray:
        """Return a wall's penalty times the weights, as (facet, point)."""
        points = facets.inflow.points
        pull = iterate.stiffness.pull[points.cells, self.row, None] * facets.wall.fixed[self.row]
        return pull * b_at_means[points.cells] * points.weights

    def _face_penalty(self, iterate: EdgeIterate, b_at_means: np.ndarray) -> np.ndarray:
        """Return the faces' penalty times the weights, as (face, point)."""
        mean_b = b_at_means[self._faces.cells].mean(axis=1)
        return self._weighted_eta(iterate.context.scales) * mean_b

    @keeps_last_result
    def _weighted_eta(self, scales: Scales) -> np.ndarray:
        eta = penalties(self._faces, scales)[:, self.row] * self._open
        return eta[:, None] * self._faces.weights


def _b_values(equations: Equations, edge: EdgeEquations, b: Formula, P: Expr) -> list[Expr]:
    """Build the kernel of b with the medium's factors, as the flux and as the penalties take it.

    The latter has the mean of the anisotropy too.
    """
    densities = edge.without_traces(edge.admissible(P))
    rounded_b = rounded(b, equations.ramp, loss=0)(densities)[0]
    in_medium = equations.weight * equations.conductivity * rounded_b
    return [in_medium, in_medium * equations.stretch]


def _b_slopes(equations: Equations, edge: EdgeEquations, b: Formula, P: Expr) -> list[Expr]:
    """Build the kernel of the derivative in P of the b that the flux takes."""
    in_medium, _ = _b_values(equations, edge, b, P)
    return [finite(ufl.diff(in_medium, P))]
