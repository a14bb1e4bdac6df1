"""The flux that keeps the cells' means admissible.

A polynomial undershoots beside a front. Where a part's mean falls below SHARE of its magnitude in
the neighbours, they make up the difference, the richest first. Anywhere else the flux is zero.
A wall counts as a neighbour that is as rich as its outflow is strong.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.blocks import Blocks, as_pairs
from ..constants import NOISE, ONSET, ROUND_OFF, SHARE, WALL_PENALTY, YIELDING
from ..discrete.discretization import Discretization
from ..jit.native import Record, load
from ..memo import latest
from ..parallel import any_rank, total
from ..terms.term import DIFFUSION, INFLOW, Evaluation, Stiffness, Term
from .conductances import on_faces
from .point import EdgePoint


class Offers(NamedTuple):
    """The arrays of these names in positivity.c."""

    means: np.ndarray
    squares: np.ndarray
    sums: np.ndarray


class Demands(NamedTuple):
    """`totals` (2, cell, part) is what each cell draws, and its slope. So many `links` carry it."""

    offers: Offers
    totals: np.ndarray
    links: int


class PositivityFlux(Term):
    """No flux crosses the `closed` faces. `walled` lists the cells that have a boundary condition.
    Its memo is None where it is not to act."""

    account = DIFFUSION

    def __init__(
        self,
        discretization: Discretization,
        closed: np.ndarray,
        walled: np.ndarray,
    ) -> None:
        self._discretization, self._basis = discretization, discretization.basis
        self._parts, self._walled = discretization.physics.parts, walled
        self._averages = discretization.averages
        basis, faces, parts = self._basis, discretization.faces, self._parts
        self._areas = ~closed * faces.weights.sum(axis=1)[:, None]
        self._volumes = basis.with_ghosts(discretization.volumes)
        typical = total(basis.comm, basis.volumes.sum()) / basis.cell_map.size_global
        self._smallness = typical / basis.with_ghosts(basis.volumes[:, None])
        # Each face from both sides, then the walls, as cells that follow the ghosts.
        walls = np.c_[walled, basis.local + np.arange(len(walled))]
        self._links = np.concatenate([faces.cells, faces.cells[:, ::-1], walls]).astype(
            np.int32, order="C"
        )
        # Where A has steps the flux passes the face like any other, which keeps the first moments
        # that place a front. Elsewhere Newton's method does better if only the means feel it. And
        # with a pole, the peak that it raises at the face would drain the cell for good.
        tests = np.einsum("fsaq,fq->fsa", faces.tables[faces.views], faces.weights)
        tests /= tests[..., :1]
        plain = np.tile(np.eye(basis.size)[0], (len(walled), 2, 1))
        self._tests = np.concatenate([tests, tests[:, ::-1], plain])
        self._felt = np.where(discretization.rough.stepped, basis.size, 1).astype(np.int32)
        self._pairs = as_pairs(discretization.physics.structure.mixing)
        self._shape = basis.local, parts.count
        self._library = load(
            __file__, "positivity.c", N=parts.species, PARTS=parts.count, SIZE=basis.size
        )

    def residual(self, point: EdgePoint, ledger: np.ndarray) -> Demands | None:
        if point.context.easing.unconstrained:
            return None
        flux = self._flux(point.stiffness, point.context.easing.slack)
        offers = self._offers(flux, point.ghosted, ledger[INFLOW])
        totals = np.empty((2, *self._shape))
        links = self._library.demands(flux, offers.means, offers.sums, totals)
        if links:
            links = self._library.residual(flux, *offers, totals, ledger[DIFFUSION], ledger[INFLOW])
        return Demands(offers, totals, links)

    def jacobian(self, point: EdgePoint, memo: Demands | None, blocks: Blocks) -> None:
        if memo and memo.links:
            rows, columns = np.empty((memo.links, 2), np.int32), np.empty((memo.links, 1), np.int32)
            pairs, size = self._pairs, self._basis.size
            values = np.zeros((memo.links, len(pairs), 2, size, size))
            flux = self._flux(point.stiffness, point.context.easing.slack)
            self._library.jacobian(
                flux, *memo.offers, memo.totals, len(pairs), pairs, rows, columns, values
            )
            # The smoother sees to these entries, and they would make the coarse level indefinite.
            blocks.add(rows, columns, values, coarse=False, pairs=pairs)

    def limit(
        self, now: Evaluation, update: np.ndarray, linear: Evaluation, wary: bool
    ) -> np.ndarray:
        point, demands = now.point, now.memos[self]
        if demands is None:
            return update
        flux, tau = self._flux(point.stiffness, point.context.easing.slack), point.context.tau
        if wary:
            return self._stopped(point, demands.offers.means, update)
        moved, expected = self._basis.with_ghosts(update), demands.totals[0]
        if tangent := linear.memos[self]:
            expected, stretch = np.empty(self._shape), linear.point.context.tau / tau
            self._library.expect(flux, moved, demands.totals, tangent.totals, stretch, expected)
        offers = self._offers(flux, point.ghosted + moved, None, demands.offers.squares)
        return self._settled(flux, tau, offers, expected, update)

    def admit(
        self, stiffness: Stiffness, tau: float, P: np.ndarray, before: np.ndarray | None
    ) -> np.ndarray:
        """P as the flux leaves it. P may have counted on what was drawn at `before`."""
        flux, totals = self._flux(stiffness, 0.0), np.zeros((2, *self._shape))
        ghosted = self._basis.with_ghosts
        if before is not None:
            offers = self._offers(flux, ghosted(before), None)
            self._library.demands(flux, offers.means, offers.sums, totals)
        return self._settled(flux, tau, self._offers(flux, ghosted(P), None), totals[0], P)

    def shifted(
        self, point: EdgePoint, means: np.ndarray, shifts: np.ndarray, P: np.ndarray
    ) -> np.ndarray:
        """P with the `means` of its parts moved by `shifts`."""
        P = P.copy()
        self._library.shift(
            self._flux(point.stiffness, point.context.easing.slack), means, shifts, P
        )
        return P

    def _settled(
        self, flux: Record, tau: float, offers: Offers, expected: np.ndarray, P: np.ndarray
    ) -> np.ndarray:
        """P, with each mean moved to where the flux meets the cell's balance.

        A prediction has counted on the last demands, and Newton's update on the Jacobian's tangent
        to them. The flux is far too stiff and kinked for either, but acts on one number per
        cell, so its own equation is solved there. A stale Jacobian then serves too.
        """
        basis, library, shifts = self._basis, self._library, np.empty(self._shape)
        given = tau, offers.means, offers.sums, expected
        if not any_rank(basis.comm, library.settle(flux, basis.local, *given, None, shifts)):
            return P
        lost, P = np.zeros(self._shape), P.copy()
        library.give(flux, tau, offers.squares, offers.sums, shifts, lost)
        library.settle(flux, basis.owned, *given, basis.sum_ghosts(lost), shifts)
        library.shift(flux, offers.means, shifts, P)
        return P

    def _stopped(self, point: EdgePoint, before: np.ndarray, update: np.ndarray) -> np.ndarray:
        """A mean that crosses the edge stops just beyond it, where the flux can be seen.

        It is slower than `_settled`, but holds where cells draw on others that are empty too.
        """
        parts, owned = self._parts, len(update)
        before, slack = (
            before[:owned],
            self._slack(point.stiffness, point.context.easing.slack)[:owned],
        )
        after = before + np.vecdot(update, self._averages[:owned, None]) @ parts.slopes.T
        overshoot = np.minimum(after + 3 * slack, 0) * (before > -2 * slack) * parts.bounded
        return self.shifted(point, after, -overshoot, update)

    def _offers(
        self,
        flux: Record,
        P: np.ndarray,
        inflow: np.ndarray | None,
        walls: np.ndarray | None = None,
    ) -> Offers:
        """Without an `inflow`, the walls offer what they did in the squares `walls`, or nothing."""
        basis, (cells, count) = self._basis, self._shape
        squares = np.zeros((cells + len(self._walled), count)) if walls is None else walls.copy()
        means, sums = np.empty(self._shape), np.empty((cells, 2, count))
        self._library.offers(flux, P, inflow, means, squares, sums)
        return Offers(means, squares, basis.with_ghosts(basis.sum_ghosts(sums)))

    def _slack(self, stiffness: Stiffness, share: float) -> np.ndarray:
        """By cell and part, how far a mean may fall short. In all that is less mass than NOISE."""
        shares = np.maximum(np.minimum(share, NOISE * self._smallness), ROUND_OFF)
        return shares * self._parts.sizes(stiffness.scales.density)

    @latest
    def _flux(self, stiffness: Stiffness, share: float) -> Record:
        """It must keep up with a flow as with diffusion, so its rates come from the stiffness."""
        own, basis, parts = self._discretization, self._basis, self._parts
        across = stiffness.rates * own.volumes[:, None]
        widths = basis.diameters[: basis.owned] / (basis.degree + 1)
        eta, mean = on_faces(
            own.faces, across * (widths**2 / basis.volumes)[:, None] / WALL_PENALTY
        )
        faces = eta * mean * self._areas
        conductances = np.concatenate([faces, faces, across[self._walled], across])
        shared = (conductances[:, None] * (parts.shares != 0)).max(axis=2)
        conductances = np.concatenate([conductances, shared], axis=1)
        links, cells = conductances[: len(self._links)], conductances[len(self._links) :]
        walls = links[2 * len(faces) :]
        arrays = (
            links / SHARE * parts.bounded,
            np.where(walls > 0, 1 / (basis.constant * walls), 0),
            basis.with_ghosts(YIELDING * cells),
            self._slack(stiffness, share),
            self._tests,
            self._felt,
        )
        return Record(
            *(basis.owned, basis.local, len(self._links), len(self._walled), parts.record),
            *(np.array([basis.constant, SHARE, ONSET]), self._averages, self._volumes, self._links),
            *map(np.ascontiguousarray, arrays),
        )
