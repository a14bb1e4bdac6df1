"""The flux of a rough term a(ρⱼ) b of Aᵢⱼ, as b times the gradient of Φ = ∫a.

No quadrature follows a jump of a, and at a front ρ may jump too, but Φ(ρ) is continuous. So this is
the LDG method for Y, the projection of Φ(Pⱼ): its gradient, its penalty and its values on walls.

Where a is a function of s = ρⱼ − c, the flux is b (∇Φ(s) + a ∇c). In the last term a is rounded.
"""

import math
from typing import NamedTuple

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...base.parallel import largest, total
from ...base.thresholds import HYSTERESIS, MARGIN
from ...formulas.graphs.antiderivative import Antiderivative
from ...formulas.symbolic import Expr, entries, finite
from ...formulas.tracing import Formula, reads
from ...mesh.spaces.points import Points
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.equations.rounding import rounded
from ...physics.interfaces.blocks import Blocks, as_pairs
from ...physics.interfaces.diffusion import Diffusion
from ...physics.interfaces.term import DIFFUSION, INFLOW, Term
from ...physics.scales.extent import wall_parts
from ...physics.scales.scales import Scales
from ...physics.walls.terms import Facets
from .conductances import FACE_PENALTY, on_faces
from .equations import EdgeEquations
from .iterate import EdgeIterate


class Flux(NamedTuple):
    """`b` has the weights, and `sigma` is −∇Y, both at the points. Q has their product's moments.

    `means` is b in each cell at the start of the stage, which is what the penalties take.
    `along_shift` is −∇c at the points.
    """

    b: np.ndarray
    sigma: np.ndarray
    Q: np.ndarray
    means: np.ndarray
    along_shift: np.ndarray | None


class Kirchhoff(Term):
    """For the rough term of this `number`. No flux crosses the `closed` faces."""

    account = DIFFUSION
    follows_fronts = True

    def __init__(
        self,
        own: Discretization,
        number: int,
        edge: EdgeEquations,
        diffusion: Diffusion,
        closed: np.ndarray,
    ) -> None:
        self._own, self._basis, self._number = own, own.basis, number
        equations, basis, walls, faces = own.equations, own.basis, diffusion.walls, own.faces
        self.row, self._column, self._a, b, shift = own.rough.terms[number]
        i, j = self.row, self._column
        self._points = basis.points(basis.cells)
        self._centres = basis.centres(np.arange(basis.local))
        factor = Formula(lambda _: ufl.as_vector([b] * equations.size), equations.size)
        self._b = equations.kernel(_factor, (equations.size,), of=[edge, factor])
        self._others = sorted(reads(b))
        self._b_slopes = equations.kernel(_slopes, (equations.size,), of=[edge, factor])

        self._shift, self._columns = None, [j]
        if shift is not None:
            moved = Formula(lambda _: shift, equations.size)
            self._shift = equations.kernel(_shift, (equations.size,), of=[moved])
            self._columns += sorted(reads(shift))

        # G as (cell, member, direction and a, b), and what the walls add to a cell's own block.
        self._patch, self._trial = diffusion.patches.dense(j)
        self._test, self._wall_test = diffusion.patches.dense(i)[1], 0 * self._trial[:, 0]
        traces = walls.trace.reshape(len(walls.trace), equations.size, *self._wall_test.shape[1:])
        self._inner = self._trial.copy() if self._shift else None
        self._trial[walls.fixed_cells, 0] += traces[:, j]
        self._wall_test[walls.fixed_cells] = traces[:, i]
        self._walls = [
            (facets, lifting, equations.kernel(wall_parts, of=[facets.wall]))
            for facets, lifting in walls.liftings.items()
            if j in facets.wall.values
        ]
        signed = faces.tables[faces.views] * np.array([1, -1])[:, None, None]
        self._jumps = signed.reshape(len(signed), 2 * basis.size, signed.shape[-1])
        self._open = ~(closed[:, i] | closed[:, j])

    def residual(self, point: EdgeIterate, ledger: np.ndarray) -> Flux:
        basis, i, faces = self._basis, self.row, self._own.faces
        P, integral = basis.at_points(point.X), self._integral(point)
        shift = self._shift_at(self._points, P, point)
        s, inflow = P[:, self._column] - shift, ledger[INFLOW, : basis.owned, i]
        Y = self._projected(integral(s))
        means = self._b(self._centres, point.outset.stored[..., None], at=point.settings)[1]
        Sigma = (self._trial @ Y[self._patch, :, None]).sum(axis=1)[..., 0]
        for facets, lifting, values in self._walls:
            points, cells, table = lifting.points, lifting.points.cells, lifting.table
            given = values(points, at=point.context.instant)[0][:, self._column]
            held = integral(given - self._shift_at(points, point.X[cells] @ table, point))
            np.add.at(Sigma, cells, -np.matvec(lifting.tests, held))
            pulled = self._pull(point, means, facets) * (held - np.vecmat(Y[cells], table))
            np.add.at(inflow, cells, np.matvec(table, pulled))
        b = self._b(self._points, P, at=point.settings)[0] * basis.weights
        sigma, along = self._at_points(Sigma), None
        if self._inner is not None:
            C = self._projected(shift)
            along = self._at_points((self._inner @ C[self._patch, :, None]).sum(axis=1))
            sigma += integral.rounded(s)[0][:, None] * along
        Q = basis.moments(b[:, None] * sigma)
        flat = Q.reshape(Sigma.shape)
        inflow -= np.vecmat(flat, self._wall_test)
        np.add.at(ledger[DIFFUSION, :, i], self._patch, np.vecmat(flat[:, None], self._test))
        jumps = np.vecmat(Y[faces.cells].reshape(self._jumps.shape[:2]), self._jumps)
        penalty = np.matvec(self._jumps, self._eta(point, means) * jumps)
        np.add.at(ledger[DIFFUSION, :, i], faces.cells, penalty.reshape(-1, 2, basis.size))
        return Flux(b, sigma, Q, means, along)

    def jacobian(self, point: EdgeIterate, memo: Flux, blocks: Blocks) -> None:
        """It leaves out how the walls' values change with the species in a shift."""
        basis, patch, integral = self._basis, self._patch, self._integral(point)
        P = basis.at_points(point.X)
        s = P[:, self._column] - self._shift_at(self._points, P, point)
        tests = self._test.copy()
        tests[:, 0] += self._wall_test
        count, members, height, size = tests.shape
        tests = tests.mT.reshape(count, members * size, height)

        def add_local(column: int, factors: np.ndarray) -> None:
            """For a flux that changes with the cell's own P by these weighted `factors`."""
            values = tests @ basis.mass(factors).reshape(count, height, size)
            blocks.add(patch, basis.cells[:, None], values, pairs=as_pairs([self.row, column]))

        if self._others:
            slopes = self._b_slopes(self._points, P, at=point.settings)[0] * basis.weights[:, None]
            for other in self._others:
                add_local(other, slopes[:, other, None] * memo.sigma)
        shifts = self._shift(self._points, P, at=point.settings)[1] if self._shift else 0 * P
        for column in self._columns:
            ds = (column == self._column) - shifts[:, column]
            dY = self._projection_slopes(integral.slope(s) * ds)
            dQ = self._flux_slopes(memo.b, self._trial, dY)
            if self._inner is not None and memo.along_shift is not None:
                a, bends = integral.rounded(s)
                dQ += self._flux_slopes(
                    memo.b * a, self._inner, self._projection_slopes(shifts[:, column])
                )
                add_local(column, (memo.b * bends * ds)[:, None] * memo.along_shift)
            pair = as_pairs([self.row, column])
            blocks.add(patch, patch, tests @ dQ, pairs=pair)
            self._add_penalties(point, memo, dY, pair, blocks)

    def _add_penalties(
        self, point: EdgeIterate, memo: Flux, dY: np.ndarray, pair: np.ndarray, blocks: Blocks
    ) -> None:
        faces, size = self._own.faces, self._basis.size
        for facets, lifting, _ in self._walls:
            cells, table = lifting.points.cells, lifting.table
            values = table * self._pull(point, memo.means, facets)[:, None] @ table.mT @ dY[cells]
            blocks.add(lifting.cells, lifting.cells, values, pairs=pair)
        values = self._jumps * self._eta(point, memo.means)[:, None] @ self._jumps.mT
        values = values.reshape(-1, 2 * size, 2, size).swapaxes(1, 2) @ dY[faces.cells]
        blocks.add(faces.cells, faces.cells, values.swapaxes(1, 2).copy(), coarse=False, pairs=pair)

    def _projected(self, values: np.ndarray) -> np.ndarray:
        own, basis = self._own, self._basis
        return basis.with_ghosts(own.stored(basis.moments(values * own.weights)))

    def _projection_slopes(self, slopes: np.ndarray) -> np.ndarray:
        own, basis = self._own, self._basis
        return basis.with_ghosts(own.stored(basis.mass(slopes * own.weights)).mT.copy())

    def _flux_slopes(self, weighted: np.ndarray, G: np.ndarray, dY: np.ndarray) -> np.ndarray:
        """Of the moments of `weighted` times G Y, as (cell, direction and a, member and b)."""
        basis, (count, members, height, size) = self._basis, G.shape
        dSigma = (G @ dY[self._patch]).swapaxes(1, 2)
        dSigma = dSigma.reshape(count, basis.dimension, size, members * size)
        return (basis.mass(weighted)[:, None] @ dSigma).reshape(count, height, members * size)

    def _at_points(self, gradient: np.ndarray) -> np.ndarray:
        basis = self._basis
        return basis.at_points(gradient.reshape(basis.owned, basis.dimension, basis.size))

    def _shift_at(self, points: Points, P: np.ndarray, point: EdgeIterate) -> np.ndarray:
        return self._shift(points, P, at=point.settings)[0] if self._shift else 0 * P[:, 0]

    def _integral(self, point: EdgeIterate) -> Antiderivative:
        sizes, comm = point.context.scales.density, self._basis.comm
        if not self._shift:
            whole = self._own.rough.integrals(sizes)[self._number]
            if not len(whole.poles):
                return whole
            highest = point.outset.stored[:, self._column].max(initial=-np.inf)
            for _, lifting, values in self._walls:
                given = values(lifting.points, at=point.context.instant)[0][:, self._column]
                highest = given.max(initial=highest)
            return whole.short_of_poles(float(largest(comm, highest)))
        # The size of s and its side of a pole, as they were at the start of the stage.
        means = point.outset.stored[..., None]
        s = (means[:, self._column] - self._shift_at(self._centres, means, point))[
            : self._basis.owned
        ]
        size = max(sizes[self._column], float(largest(comm, np.abs(s).max(initial=0))))
        side = float(np.sign(total(comm, s.sum())))
        return self._shifted_integral(HYSTERESIS ** math.ceil(math.log(size, HYSTERESIS)), side)

    @keeps_last_result
    def _shifted_integral(self, size: float, side: float) -> Antiderivative:
        ends = np.array(-HYSTERESIS * size), np.array(HYSTERESIS * size)
        return Antiderivative(self._a, self._own.equations.size, size, ends, side * MARGIN * size)

    def _pull(self, point: EdgeIterate, means: np.ndarray, facets: Facets) -> np.ndarray:
        """The wall's penalty times the weights, as (facet, point)."""
        points = facets.inflow.points
        pull = point.stiffness.pull[points.cells, self.row, None] * facets.wall.fixed[self.row]
        return pull * means[points.cells] * points.weights

    def _eta(self, point: EdgeIterate, means: np.ndarray) -> np.ndarray:
        """The faces' penalty times the weights, as (face, point)."""
        return self._conductances(point.context.scales) * means[self._own.faces.cells].mean(axis=1)

    @keeps_last_result
    def _conductances(self, scales: Scales) -> np.ndarray:
        eta = on_faces(self._own.faces, scales)[0][:, self.row] * self._open
        return FACE_PENALTY * eta[:, None] * self._own.faces.weights


def _factor(equations: Equations, edge: EdgeEquations, factor: Formula, P: Expr) -> list[Expr]:
    b = rounded(factor, equations.ramp, loss=0)(edge.present(edge.admissible(P)))[0]
    return [
        equations.weight * equations.conductivity * b * scale for scale in (1, equations.stretch)
    ]


def _slopes(equations: Equations, edge: EdgeEquations, factor: Formula, P: Expr) -> list[Expr]:
    return [finite(ufl.diff(_factor(equations, edge, factor, P)[0], P))]


def _shift(equations: Equations, shift: Formula, P: Expr) -> list[Expr]:
    return [shift(entries(P)), finite(ufl.diff(shift(entries(P)), P))]
