"""The flux that keeps the cells' means admissible.

A polynomial undershoots beside a front. Where a part's mean falls below SHARE of its magnitude in
the neighbours, they make up the difference, the richest first. Anywhere else the flux is zero.
A wall counts as a neighbour that is as rich as its outflow is strong.
"""

from dataclasses import dataclass

import numpy as np

from ..discrete.basis import Basis
from ..jit.native import Record, load
from ..parallel import total
from ..systems.scheme import Blocks, Scaling
from .constants import NOISE, ONSET, ROUND_OFF, SHARE, YIELDING
from .parts import Parts


@dataclass(frozen=True)
class Demands:
    """One entry for each part that a cell draws through a face. `cells` is (taker, giver or −1).

    `fluxes` are by species, and so are their `slopes` in that part's mean.
    """

    cells: np.ndarray
    parts: np.ndarray
    fluxes: np.ndarray
    slopes: np.ndarray


class Barrier:
    """`cells` is (face, side), and `walled` lists the cells that have a boundary condition.

    `averages` gives each cell's mean. Arrays by cell include the ghosts.
    """

    def __init__(
        self,
        basis: Basis,
        cells: np.ndarray,
        walled: np.ndarray,
        parts: Parts,
        averages: np.ndarray,
    ) -> None:
        self._basis, self._walled, self._parts, self._averages = basis, walled, parts, averages
        typical = total(basis.comm, basis.volumes.sum()) / basis.cell_map.size_global
        self._most = NOISE * typical / basis.with_ghosts(basis.volumes[:, None])
        # Each face from both sides, then the walls, as cells that follow the ghosts.
        walls = np.c_[walled, basis.local + np.arange(len(walled))]
        links = np.concatenate([cells, cells[:, ::-1], walls]).astype(np.int32, order="C")
        self._links = np.where(links < basis.local, links, -1)

        self._rates = np.zeros((len(links), parts.count))
        self._squares = np.zeros((basis.local + len(walled), parts.count))
        self._slack, self._linear = np.zeros((2, basis.local, parts.count))
        self._totals = np.zeros((2, basis.local, parts.count))
        self._keys = np.empty(self._rates.size, np.int32)
        self._found = np.empty((self._rates.size, 2))
        self._record = Record(
            *(basis.local, len(links), np.array([basis.constant, SHARE, ONSET]), averages),
            *(parts.offset.copy(), parts.slopes, links, self._rates, self._slack),
        )
        sizes = {"N": parts.species, "PARTS": parts.count, "SIZE": basis.size}
        self._library = load(__file__, "barrier.c", **sizes)

    def rescale(
        self, faces: np.ndarray, cells: np.ndarray, volumes: np.ndarray, sizes: np.ndarray
    ) -> None:
        """Take the conductances of the faces and across the cells, by species."""
        parts, basis = self._parts, self._basis
        conductances = np.concatenate([faces, faces, cells[self._walled], cells])
        shared = (conductances[:, None] * (parts.shares != 0)).max(axis=2)
        links, cells = np.split(np.concatenate([conductances, shared], axis=1), [len(self._links)])
        self._passable, walls = links > 0, links[2 * len(faces) :]
        self._rates[:] = links / SHARE * parts.bounded
        self._per_flux = np.where(walls > 0, 1 / (basis.constant * walls), 0)
        self._volumes, self._yielding = map(basis.with_ghosts, (volumes[:, None], YIELDING * cells))
        self._sizes = parts.sizes(sizes)

    def demands(self, P: np.ndarray, inflow: np.ndarray) -> Demands:
        """`inflow` is the walls' moments."""
        basis, parts = self._basis, self._parts
        if len(self._walled):
            lost = np.minimum(inflow[self._walled, :, 0] @ parts.slopes.T, 0) * self._per_flux
            self._squares[basis.local :] = lost**2
        means, sums = self._offers(P)
        count = self._library.demands(
            self._record, means, self._squares, sums, self._keys, self._found, self._totals
        )
        links, drawn = np.divmod(self._keys[:count], parts.count)
        cells = self._links[links]
        if len(parts.room) and count:
            movable = np.maximum(means[cells[:, 0]], 0) * self._passable[links]
            directions = parts.directions(movable)[np.arange(count), drawn]
        else:
            directions = parts.slopes[drawn]
        return Demands(
            cells, drawn, *(basis.constant * self._found[:count].T[..., None] * directions)
        )

    def ease(self, share: float) -> None:
        """Let means fall this share of their size below the edge, but no more mass than NOISE.

        Between cells that diffusion crosses many times in a step, it undoes what the barrier
        moves, and Newton's method may circle for the sake of an undershoot that does not matter.
        """
        if not self._suspended:
            self._slack[:] = np.maximum(np.minimum(share, self._most), ROUND_OFF) * self._sizes

    def suspend(self) -> None:
        self._suspended, self._slack[:] = True, np.inf

    def resume(self) -> None:
        self._suspended = False
        self.ease(0)

    def settled(
        self, X: np.ndarray, update: np.ndarray, tau: float, *, by_newton: bool
    ) -> np.ndarray:
        """The update, with each mean moved to where the barrier meets the cell's balance.

        A prediction has counted on the last demands, and Newton's update on the Jacobian's tangent
        to them. The barrier is far too stiff and kinked for either, but acts on one number per
        cell, so its own equation is solved there. A stale Jacobian then serves too.
        """
        basis, parts, owned = self._basis, self._parts, len(X)
        means, sums = self._offers(basis.with_ghosts(X + update))
        expected = self._totals[0]
        if by_newton:
            # Not a difference of means, whose round-off the tangent would multiply.
            moved = np.einsum("cia,ca->ci", update, self._averages[:owned]) @ parts.slopes.T
            expected = expected - self._linear / tau * basis.with_ghosts(moved)
        inertia, shifts = self._volumes / tau + self._yielding, np.empty(means.shape)
        given = means, sums, inertia, expected
        if not total(basis.comm, self._library.settle(self._record, len(means), *given, 0, shifts)):
            return update
        lost = np.zeros(means.shape)
        self._library.give(self._record, self._squares, sums, inertia * shifts, lost)
        self._library.settle(self._record, owned, *given, basis.sum_ghosts(lost), shifts)
        cells, update = np.flatnonzero(shifts[:owned].any(axis=1)), update.copy()
        directions = parts.directions(np.maximum(means[cells], 0))
        update[cells, :, 0] += (shifts[cells, None] @ directions)[:, 0] / basis.constant
        return update

    def stopped(self, X: np.ndarray, update: np.ndarray) -> np.ndarray:
        """A mean that crosses the edge stops just beyond it, where the barrier can be seen.

        It is slower than `settled`, but holds where cells draw on others that are empty too.
        """
        parts, rows, slack = self._parts, self._averages[: len(X)], self._slack[: len(X)]
        before, after = (parts.of(np.einsum("cia,ca->ci", P, rows)) for P in (X, X + update))
        overshoot = np.minimum(after + 3 * slack, 0) * (before > -2 * slack) * parts.bounded
        if not overshoot.any():
            return update
        update, directions = update.copy(), parts.directions(np.maximum(after, 0))
        update[..., 0] -= np.einsum("cj,cji->ci", overshoot, directions) / self._basis.constant
        return update

    def _offers(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis, count, P = self._basis, self._parts.count, np.ascontiguousarray(P)
        means, sums = np.empty((basis.local, count)), np.empty((basis.local, 2, count))
        self._library.offers(self._record, P, means, self._squares, sums)
        return means, basis.with_ghosts(basis.sum_ghosts(sums))

    def add_moments(self, demands: Demands, moments: np.ndarray) -> np.ndarray:
        """Add what the cells lose to each other. Return what the walls give the owned cells."""
        returned, (takers, givers) = np.zeros(moments[: self._basis.owned].shape), demands.cells.T
        if len(takers):
            inner = givers >= 0
            np.subtract.at(moments[..., 0], takers[inner], demands.fluxes[inner])
            np.add.at(moments[..., 0], givers[inner], demands.fluxes[inner])
            np.add.at(returned[..., 0], takers[~inner], demands.fluxes[~inner])
        return returned

    def add_jacobian(self, demands: Demands, scaling: Scaling, blocks: Blocks) -> None:
        """Only in the taker's mean. All else acts SHARE times more weakly."""
        self._linear = scaling.tau * self._totals[1]
        takers, size = demands.cells[:, :1], self._basis.size
        if len(takers):
            slopes = self._parts.slopes[demands.parts, :, None] * self._averages[takers]
            values = np.zeros((len(takers), 2, self._parts.species, size, 1, *slopes.shape[1:]))
            values[:, 0, :, 0, 0] = demands.slopes[..., None, None] * slopes[:, None]
            values[:, 1] = -values[:, 0]
            # The smoother sees to these entries, and they would make the coarse level indefinite.
            blocks.add(demands.cells, takers, scaling.of(values), coarse=False)
